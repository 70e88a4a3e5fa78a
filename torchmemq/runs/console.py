"""The progress bar and the closing table."""

from collections.abc import Sequence

from tqdm import tqdm

from torchmemq.runs.rows import Row, is_in_percent, scale_of, shown, summarise

_WATCHED = ("agent_ape", "regret", "aqd")


class ProgressBar:
    def __init__(self, name: str, *, enabled: bool) -> None:
        self._bar = tqdm(
            total=1000,
            desc=name[:40],
            disable=None if enabled else True,
            leave=False,
            bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
        )

    def move_to(self, done: float) -> None:
        self._bar.update(round(1000 * done) - self._bar.n)

    def show(self, rows: list[Row]) -> None:
        if not self._bar.disable:
            self._bar.set_postfix(
                {
                    name: shown(summarise(rows, name)["mean"] * scale_of(name)) + "%" * is_in_percent(name)
                    for name in _WATCHED
                    if rows[0].get(name)
                }
            )

    def close(self) -> None:
        self._bar.close()


def aligned(table: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in table
    )
