"""What was read, what was chosen and what was left out, in words."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.layers import SETTINGS, Layer
from torchmemq.handover.logs.one_file import SENTINELS
from torchmemq.handover.logs.side_by_side import Tracks
from torchmemq.handover.logs.sites import logged_name
from torchmemq.handover.logs.steps import IN_SHORT_PATHS

TOLERATED_LOSS = 0.1
OTHER_LAYERS = {
    "carrier": "reports on other carriers",
    "technology": "reports of other technologies",
    "operator": "reports of other operators or SIMs",
}
IN_COPIES, PLACEHOLDERS, REPEATS = "reports in copies", "reports of a placeholder", "scans that repeat the last"
IN_UNREADABLE = "reports in files that cannot be read"
WAYS_OUT = {
    SENTINELS: "Check the columns of the cell and the RSRP; env.columns chooses others.",
    **{cause: f"{SETTINGS[part]} chooses another." for part, cause in OTHER_LAYERS.items()},
    IN_UNREADABLE: "That is judged by their size. Mend those files.",
    IN_COPIES: "Remove the copies, or keep them with env.keep_apart=false.",
    PLACEHOLDERS: "It is a cell that always has the same level, at the top of the scale.",
    IN_SHORT_PATHS: "Raise env.silence_s, or lower env.shortest_path_s.",
}
"""For each cause by which reports are lost."""


def listed(names: Iterable[str], most: int = 5) -> str:
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


@dataclass(eq=False)
class Account:
    """Of one set of logs. ``drives`` have their positions as they were logged."""

    drives: Drives
    degrees: bool = False
    counts: Counter[str] = field(default_factory=Counter)
    files: list[Path] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    """Why, by the file's name."""
    columns: Counter[tuple[str, tuple[tuple[str, str], ...]]] = field(default_factory=Counter)
    """How many files have each layout, with its headings by role."""
    layers: Counter[Layer] = field(default_factory=Counter)
    layer: Layer = Layer()  # noqa: RUF009 - a tuple
    by_global_id: bool = False
    pace_s: float = 0.0
    silence_s: float = 0.0
    recorded_s: float = 0.0
    copies: dict[str, str] = field(default_factory=dict)
    """The original, by the copy's name."""
    digests: dict[str, int] = field(default_factory=dict)
    """Of each drive's content, by its name."""
    tracks: Tracks | None = None
    doubts: list[str] = field(default_factory=list)

    @property
    def reports(self) -> int:
        return self.layers.total() + self.counts[SENTINELS] + self.counts[IN_UNREADABLE]

    @property
    def share_of_reports(self) -> float:
        return 1 - sum(self.counts[cause] for cause in WAYS_OUT) / max(1, self.reports)

    @property
    def share_of_time(self) -> float:
        """Of the time for which the chosen layer was recorded."""
        return min(1.0, len(self.drives) * self.drives.step_s / self.recorded_s) if self.recorded_s else 1.0

    def reused(self) -> list[str]:
        """The names that stand for several cells."""
        return list(dict.fromkeys(logged_name(name) for name in self.drives.cell_names if name != logged_name(name)))

    def side_by_side(self) -> list[str]:
        groups: dict[str, list[str]] = {}
        for name, first in self.drives.twin_of.items():
            groups.setdefault(first, []).append(name)
        return [" with ".join(names) for names in groups.values()]

    def warnings(self) -> list[str]:
        said = []
        if 1 - self.share_of_reports > TOLERATED_LOSS:
            causes = sorted(WAYS_OUT, key=lambda cause: -self.counts[cause])
            main = [
                cause for cause in causes if cause == causes[0] or self.counts[cause] > TOLERATED_LOSS * self.reports
            ]
            shares = (f"{self.counts[cause] / self.reports:.0%} are {cause}. {WAYS_OUT[cause]}" for cause in main)
            why = " ".join(shares).replace("those paths", "paths that are too short")
            said.append(f"Only {self.share_of_reports:.0%} of the reports are kept: {why}")
        if 1 - self.share_of_time > TOLERATED_LOSS:
            said.append(
                f"{1 - self.share_of_time:.0%} of the time is lost to silences of over {self.silence_s:g} s and to "
                f"short paths. {WAYS_OUT[IN_SHORT_PATHS]}"
            )
        return said + self.doubts

    def short(self, drives: Drives) -> str:
        """One line. ``drives`` are these, or the crowds that they form."""
        kind = f"{'made-up ' * (not self.columns)}drives{' of users who are out together' * drives.shared}"
        said = [f"{len(drives.drive.unique()):,} {kind}{f' on {self.layer}' * any(self.layer)}: {drives.sizes()}."]
        if self.columns:
            kept = f"{self.share_of_reports:.0%} of the reports and {self.share_of_time:.0%} of the time are kept"
            said.append(f"With a silence of {self.silence_s:g} s, {kept}.")
        if (drives.logged < 0).all():
            said.append("No serving cell was found, so logged is not scored.")
        if self.skipped:
            said.append(f"Skipped: {listed(self.skipped)}.")
        if self.copies:
            said.append(f"Copies left out: {len(self.copies):,} ({listed(self.copies, 3)}).")
        if together := self.side_by_side():
            said.append(f"Drives that were recorded side by side share a fold: {listed(together, 2)}.")
        if reused := self.reused():
            said.append(f"These PCIs are heard at distant sites, and count as several cells: {listed(reused, 8)}.")
        if mended := ", ".join(f"{count:,} {what}" for what, count in self.counts.items() if count):
            said.append(f"Mended or left out: {mended}.")
        return " ".join(said)
