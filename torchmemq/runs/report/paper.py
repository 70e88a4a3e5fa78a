"""What goes into a paper: ``comparison.tex``, and a figure for each problem at the width of a column or a page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import rc_context

from torchmemq.core.storage import files
from torchmemq.runs.report import figures, latex
from torchmemq.runs.report.collection import Experiment, differing, on_shared_units
from torchmemq.runs.report.page import save_figure
from torchmemq.runs.rows import (
    LABELS,
    as_shown,
    count_units,
    curve,
    is_in_percent,
    judged_by,
    last_rows,
    scale_of,
    shown,
    shown_interval,
    summarise,
    with_unit,
)

TEX = "comparison.tex"
WIDTH_INCHES = {"column": 3.48, "page": 7.13}
"""Those of IEEE's two-column pages."""
MAX_CURVES, MAX_FIGURES = 14, 12
_FONTS: Any = {"font.size": 8, "legend.fontsize": 7, "xtick.labelsize": 7, "ytick.labelsize": 7}
_SIZES = {f"env.{name}" for name in ("nt", "nb", "channels", "rows", "columns", "states", "actions", "users")}
_HEADINGS = {"relative_regret": "Relative regret", "regret": "Regret", "ape": "APE", "aqd": "AQD"}


class Paper(NamedTuple):
    width: str = "column"
    labels: Mapping[str, str] = {}
    order: Sequence[str] = ()
    target: float | None = None
    """The regret whose real samples the table gives, as a fraction. By default it is a tenth of random choice's."""


def _regret_of(group: Sequence[Experiment]) -> str | None:
    return next((name for name in ("relative_regret", "regret") if any(own.final(name) for own in group)), None)


def _heading(name: str) -> str:
    return (
        with_unit(name, _HEADINGS[name])
        if name in _HEADINGS
        else LABELS.get(name) or name.replace("_", " ").capitalize()
    )


def _samples_to(experiment: Experiment, name: str, target: float) -> str:
    """Of the first evaluation from which the mean stays at or below the target."""
    line = curve(experiment.rows, name)
    above = [place for place, mean in enumerate(line.mean) if mean > target]
    if not line.x or not line.x[-1]:
        return "–"
    if above and above[-1] + 1 == len(line.x):
        return f"> {line.x[-1]:,.0f}"
    first = above[-1] + 1 if above else 0
    is_first_after_training = first > 0 and not line.x[first - 1]
    return f"{'≤ ' * is_first_after_training}{line.x[first]:,.0f}"


def _default_target(group: Sequence[Experiment], name: str) -> float:
    """Return a tenth of random choice's regret, to one digit. A fixed goal may be one that random choice nearly meets."""
    of_random = [
        summarise(last_rows(own.rows), name)["mean"] for own in group if own.settings.get("algo.name") == "random"
    ]
    return float(f"{of_random[0] / 10:.1g}") if name == "regret" and of_random and of_random[0] else 0.1


def samples_needed(group: Sequence[Experiment], target: float | None) -> list[str]:
    """A column with its heading, if the problem has a regret and real samples."""
    if (name := _regret_of(group)) is None or not any(own.rows[-1]["samples"] for own in group):
        return []
    target = _default_target(group, name) if target is None else target
    goal = f"{_HEADINGS[name].lower()} {target * scale_of(name):g}{'%' * is_in_percent(name)}"
    return [f"Samples to\n{goal}", *(_samples_to(own, name, target) for own in group)]


def _leading(group: list[Experiment], measure: str | None) -> list[str]:
    names = (measure, _regret_of(group), judged_by(last_rows(group[0].rows)), "ape", "messages_per_step")
    return [name for name in dict.fromkeys(names) if name and any(own.final(name) for own in group)]


def _cell(experiment: Experiment, name: str, between: str = " ") -> str:
    entry = as_shown(summarise(last_rows(experiment.rows), name), name)
    varies = entry["ci95"] and entry["ci95"][1] - entry["ci95"][0] > 1e-9
    return f"{shown(entry['mean'])}{between}{shown_interval(entry['ci95'])}" if varies else shown(entry["mean"])


def _shared(group: list[Experiment]) -> list[Experiment]:
    return on_shared_units(group)[0] or group


def table_of_sizes(problems: Mapping[str, list[Experiment]], measure: str | None) -> list[list[str]]:
    """Return the leading measure with a column for each problem, if they differ only in their size. Else it is empty."""
    groups = list(map(_shared, problems.values()))
    if len(groups) < 2 or not set(differing([group[0] for group in groups])) <= _SIZES:
        return []
    name = _leading(groups[0], measure)[0]
    by_label = [{own.label: _cell(own, name, "\n") for own in group} for group in groups]
    labels = dict.fromkeys(label for cells in by_label for label in cells)
    return [[_heading(name), *problems], *([label, *(cells.get(label, "–") for cells in by_label)] for label in labels)]


def _table(title: str, place: int, group: list[Experiment], names: Sequence[str], paper: Paper) -> str:
    header, *rows = [
        ["", *map(_heading, names)],
        *([own.label, *(_cell(own, name) for name in names)] for own in group),
    ]
    if needed := samples_needed(group, paper.target):
        header, *rows = ([*line, added] for line, added in zip([header, *rows], needed, strict=True))
    counts = sorted({count_units(last_rows(own.rows)) for own in group})
    units = f"{' or '.join(map(str, counts))} {'drives' if 'drive' in group[0].rows[0] else 'runs'}"
    samples = max(own.rows[-1]["samples"] for own in group)
    caption = (
        f"On {title}{f', after {samples:,} real samples' if samples else ''}: means over {units}, with 95% intervals."
    )
    return latex.table(header, rows, caption, f"tab:comparison-{place}", wide=paper.width == "page")


def write_for_paper(
    out: Path,
    problems: Mapping[str, list[Experiment]],
    measure: str | None,
    paper: Paper,
    colours: Mapping[str, Any] | None,
) -> None:
    """The figures are ``paper_0.pdf`` and so on. A column has room for one measure, and a page for more."""
    tables, is_wide = (
        [f"% Needs the packages booktabs and graphicx. torchmemq, format {files.FORMAT}.\n"],
        paper.width == "page",
    )
    if by_size := table_of_sizes(problems, measure):
        caption = f"{by_size[0][0]}, by size: means with 95% intervals."
        tables.append(latex.table(by_size[0], by_size[1:], caption, "tab:comparison-0", wide=is_wide))
    for place, (title, whole) in enumerate(problems.items()):
        group = _shared(whole)
        names = _leading(group, measure)
        if not by_size:
            tables.append(_table(title, place, group, names[: 3 if is_wide else 1], paper))
        if place < MAX_FIGURES and len(group) <= MAX_CURVES and any(own.rows[-1]["step"] for own in group):
            drawn = names[: 2 if is_wide else 1]
            with rc_context(_FONTS):
                figure, axes = figures.panels(len(drawn), size=(WIDTH_INCHES[paper.width] / len(drawn), 2.6))
                for panel, name in zip(axes, drawn, strict=True):
                    figures.draw_curves(panel, {own.label: own.rows for own in group}, name, colours)
                    panel.set(xlabel="Real samples", ylabel=_heading(name))
                figures.add_legend(figure)
                save_figure(figure, out / f"paper_{place}.pdf")
    files.write_bytes(out / TEX, "\n".join(tables).encode())
