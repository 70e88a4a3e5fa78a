"""Figures of one experiment. They use no global state of Matplotlib, and need no display."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullLocator

from torchmemq.runs.cousin_verdict import WEIGHTS
from torchmemq.runs.rows import LABELS, Curve, Row, curve

CURVES = ("ape", "agent_ape", "aqd", "regret")
_PALETTE = [*colormaps["tab10"](range(10)), *colormaps["tab20b"](range(0, 20, 2))]


def colour(index: int) -> Any:
    return _PALETTE[index % len(_PALETTE)]


def plain(text: str) -> str:
    """Users' text, which Matplotlib would read as mathematics between dollar signs."""
    return text.replace("$", r"\$")


def panels(count: int, columns: int = 2, size: tuple[float, float] = (5.0, 3.4)) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_curves(
    panel: Axes, series: Mapping[str, list[Row]], name: str, colours: Mapping[str, Any] | None = None
) -> None:
    """One measure against real samples, with 95% bands. A rule that does not learn is a dashed level."""
    means: list[float] = []
    lines = {label: curve(rows, name) for label, rows in series.items()}
    is_by_powers = any(len(line.x) > 4 and line.x[-1] > 8 * line.x[len(line.x) // 2 - 1] for line in lines.values())
    for index, (label, line) in enumerate(lines.items()):
        if is_by_powers and len(line.x) > 1:
            # A logarithmic axis has no place for the untrained policy.
            line = Curve._make(column[1:] for column in line)
        style = {"color": colours[label] if colours else colour(index), "label": plain(label)}
        if len(line.x) == 1:
            panel.axhline(line.mean[0], linestyle="--", linewidth=1.2, **style)
        elif line.x:
            panel.plot(line.x, line.mean, linewidth=1.6, **style)
            panel.fill_between(line.x, line.low, line.high, color=style["color"], alpha=0.15, linewidth=0)
        means += line.mean
    positive = [mean for mean in means if mean > 1e-12]
    if positive and min(means) >= -1e-12 and max(positive) > 20 * min(positive):
        if len(positive) == len(means):
            panel.set_yscale("log")
            panel.set_ylim(min(means) / 1.5, max(means) * 1.5)
        else:
            linear = 10 ** np.floor(np.log10(min(positive)))
            panel.set_yscale("symlog", linthresh=linear, linscale=0.4)
            panel.set_ylim(-linear / 5, max(means) * 1.5)
        # Powers of ten would be typeset as mathematics, whose parser takes a third of the report's time to start.
        panel.yaxis.set_major_formatter("{x:,.7g}")
    elif means and min(means) >= -1e-12:
        panel.set_ylim(bottom=0)
    if is_by_powers:
        panel.set_xscale("log")
        # They would take a third of the report's time.
        panel.xaxis.set_minor_locator(NullLocator())
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panel.set(xlabel="Real steps in each run", ylabel=LABELS.get(name, name))


def add_legend(figure: Figure) -> None:
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = max(1, min(6, int(figure.get_figwidth() * 12 // (8 + max(map(len, entries))))))
        figure.set_figheight(figure.get_figheight() + 0.22 * ((len(entries) - 1) // columns))
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns, frameon=False)


def cousin_weights(rows: list[Row]) -> Figure | None:
    """A panel for the moves and one for the costs, if any cousin is weighed by evidence."""
    names = {prefix: [name for name in rows[-1] if name.startswith(prefix)] for prefix in WEIGHTS}
    cousins = list(dict.fromkeys(name.removeprefix(prefix) for prefix, own in names.items() for name in own))
    if not cousins or not rows[-1]["step"]:
        return None
    colours = {cousin.replace("_", " "): colour(index) for index, cousin in enumerate(cousins)}
    figure, axes = panels(sum(map(bool, names.values())))
    for panel, prefix in zip(axes, (prefix for prefix in names if names[prefix]), strict=True):
        series = {
            name.removeprefix(prefix).replace("_", " "): [row | {"cousin_weight": row.get(name)} for row in rows]
            for name in names[prefix]
        }
        draw_curves(panel, series, "cousin_weight", colours)
        panel.set_yscale("linear")
        panel.set(ylim=(-0.02, 1.02), ylabel=f"Weight in the {WEIGHTS[prefix]}")
    add_legend(figure)
    return figure


def learning_curves(
    series: Mapping[str, list[Row]], colours: Mapping[str, Any] | None = None, only: str | None = None
) -> Figure:
    def known(name: str) -> bool:
        return any(row.get(name) is not None for rows in series.values() for row in rows)

    names = [name for name in CURVES if known(name)]
    if all(row.get("ape") == row.get("agent_ape") for rows in series.values() for row in rows):
        names = [name for name in (*names, "start_value") if name != "agent_ape" and known(name)]
    names += [
        name for name in LABELS if name not in (*CURVES, *names, "online_regret", "true_state_regret") and known(name)
    ][: max(0, 2 - len(names))]
    names = [only] if only else names
    figure, axes = panels(1, size=(8.0, 4.6)) if len(names) == 1 else panels(len(names))
    for panel, name in zip(axes, names, strict=True):
        draw_curves(panel, series, name, colours)
    add_legend(figure)
    return figure
