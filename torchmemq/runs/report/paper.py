"""What goes into a paper: ``comparison.tex``, and a figure for each problem at the width of a column or a page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import rc_context

from torchmemq.core.storage import files
from torchmemq.runs.report import figures, latex
from torchmemq.runs.report.collection import Experiment, on_shared_units
from torchmemq.runs.report.page import save_figure
from torchmemq.runs.rows import LABELS, count_units, curve, judged_by, last_rows, shown, shown_interval, summarise

TEX = "comparison.tex"
WIDTH_INCHES = {"column": 3.48, "page": 7.13}
"""Those of IEEE's two-column pages."""
MAX_CURVES, MAX_FIGURES = 14, 12
_FONTS: Any = {"font.size": 8, "legend.fontsize": 7, "xtick.labelsize": 7, "ytick.labelsize": 7}
_HEADINGS = {"relative_regret": "Relative regret", "regret": "Regret", "ape": "APE", "aqd": "AQD"}


class Paper(NamedTuple):
    width: str = "column"
    labels: Mapping[str, str] = {}
    order: Sequence[str] = ()
    target: float = 0.1
    """The regret whose real samples the table gives."""


def _regret_of(group: Sequence[Experiment]) -> str | None:
    return next((name for name in ("relative_regret", "regret") if any(own.final(name) for own in group)), None)


def _heading(name: str) -> str:
    return _HEADINGS.get(name) or LABELS.get(name) or name.replace("_", " ").capitalize()


def _samples_to(experiment: Experiment, name: str, target: float) -> str:
    """Of the first evaluation from which the mean stays at or below the target."""
    line = curve(experiment.rows, name)
    above = [place for place, mean in enumerate(line.mean) if mean > target]
    if not line.x or not line.x[-1]:
        return "–"
    if above and above[-1] + 1 == len(line.x):
        return f"> {line.x[-1]:,.0f}"
    return f"{line.x[above[-1] + 1 if above else 0]:,.0f}"


def samples_needed(group: Sequence[Experiment], target: float) -> list[str]:
    """A column with its heading, if the problem has a regret and real samples."""
    if (name := _regret_of(group)) is None or not any(own.rows[-1]["samples"] for own in group):
        return []
    return [f"Samples to\n{_heading(name).lower()} {target:g}", *(_samples_to(own, name, target) for own in group)]


def _leading(group: list[Experiment], measure: str | None) -> list[str]:
    names = (measure, _regret_of(group), judged_by(last_rows(group[0].rows)), "ape", "messages_per_step")
    return [name for name in dict.fromkeys(names) if name and any(own.final(name) for own in group)]


def _table(title: str, place: int, group: list[Experiment], names: Sequence[str], paper: Paper) -> str:
    def cell(experiment: Experiment, name: str) -> str:
        entry = summarise(last_rows(experiment.rows), name)
        varies = entry["ci95"] and entry["ci95"][1] - entry["ci95"][0] > 1e-9
        return f"{shown(entry['mean'])} {shown_interval(entry['ci95'])}" if varies else shown(entry["mean"])

    header, *rows = [["", *map(_heading, names)], *([own.label, *(cell(own, name) for name in names)] for own in group)]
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
    for place, (title, whole) in enumerate(problems.items()):
        group = on_shared_units(whole)[0] or whole
        names = _leading(group, measure)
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
