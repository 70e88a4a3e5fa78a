"""Figures of one experiment. They use no global state of Matplotlib, and need no display."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import NullLocator

from torchmemq.runs.cousin_verdict import WEIGHTS
from torchmemq.runs.rows import LABELS, UPDATES, Curve, Row, last_rows, shown_curve, summarise

CURVES = ("ape", "agent_ape", "aqd", "regret")
_PALETTE = [*colormaps["tab10"](range(10)), *colormaps["tab20b"](range(0, 20, 2))]
_DASHES, _MARKERS = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))), "os^vDxP*<>h"


def colour(index: int) -> Any:
    return _PALETTE[index % len(_PALETTE)]


def plain(text: str) -> str:
    """Users' text, which Matplotlib would read as mathematics between dollar signs, and hide after a leading underscore."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def panels(count: int, columns: int = 2, size: tuple[float, float] = (5.0, 3.4)) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def line_style(index: int) -> dict[str, Any]:
    """So that series can be told apart in grey."""
    return {"linestyle": _DASHES[index % len(_DASHES)], "marker": _MARKERS[index % len(_MARKERS)], "markersize": 3.5}


def label_log_axis(axis: Axis, low: float, high: float, *, with_zero: bool = False) -> None:
    """With plain numbers, and at least four of them.

    Powers of ten would be typeset as mathematics, whose parser takes a third of the report's time to start.
    """
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
        ticks = [tick for decade in decades for step in steps if low <= (tick := float(f"{step}e{decade}")) <= high]
        if len(ticks) >= 4:
            break
    axis.set_ticks([0.0] * with_zero + ticks[:: 1 + len(ticks) // 9], minor=False)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda tick, _: _plain_number(tick))


def _plain_number(value: float) -> str:
    """Thousands and millions are abbreviated, or neighbouring labels would touch."""
    size, mark = next(((size, mark) for size, mark in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if value >= size), (1, ""))
    return np.format_float_positional(value / size, 6, fractional=False, trim="-") + mark


def coinciding(lines: Mapping[str, Curve]) -> list[list[str]]:
    """The sets of curves that hide each other, as they are nowhere 1% apart."""
    groups: list[list[str]] = []
    for label, line in ((label, line) for label, line in lines.items() if line.x):
        first = (lines[group[0]] for group in groups)
        is_same = [other.x == line.x and np.allclose(other.mean, line.mean, rtol=0.01, atol=1e-12) for other in first]
        if any(is_same):
            groups[is_same.index(True)].append(label)
        else:
            groups.append([label])
    return [group for group in groups if len(group) > 1]


def _scale_values(panel: Axes, means: list[float]) -> None:
    positive = [mean for mean in means if mean > 1e-12]
    if positive and min(means) >= -1e-12 and max(positive) > 20 * min(positive):
        high = max(means) * 1.5
        if len(positive) == len(means):
            panel.set(yscale="log", ylim=(min(means) / 1.5, high))
            label_log_axis(panel.yaxis, min(means) / 1.5, high)
        else:
            linear = 10 ** np.floor(np.log10(min(positive)))
            panel.set_yscale("symlog", linthresh=linear, linscale=0.4)
            panel.set_ylim(-linear / 5, high)
            label_log_axis(panel.yaxis, linear, high, with_zero=True)
    elif means and min(means) >= -1e-12:
        panel.set_ylim(bottom=0)


def draw_curves(
    panel: Axes, series: Mapping[str, list[Row]], name: str, colours: Mapping[str, Any] | None = None
) -> None:
    """One measure against real samples, with 95% bands. A rule that does not learn is a level, without marks."""
    lines = {label: shown_curve(rows, name) for label, rows in series.items()}
    is_by_powers = any(len(line.x) > 4 and line.x[-1] > 8 * line.x[len(line.x) // 2 - 1] for line in lines.values())
    if is_by_powers:
        # A logarithmic axis has no place for the untrained policy.
        lines = {label: Curve._make(own[len(line.x) > 1 :] for own in line) for label, line in lines.items()}
    levels = [label for label, rows in series.items() if not rows[-1]["step"]]
    for place, (label, line) in enumerate(lines.items()):
        index = list(colours).index(label) if colours else place
        style = {"color": colours[label] if colours else colour(index), "label": plain(label)}
        if len(line.x) == 1:
            dashes = _DASHES[1 + (levels.index(label) if label in levels else index) % (len(_DASHES) - 1)]
            panel.axhline(line.mean[0], linestyle=dashes, linewidth=1.0, **style)
        elif line.x:
            panel.plot(line.x, line.mean, linewidth=1.3, markevery=1 + len(line.x) // 25, **line_style(index), **style)
            panel.fill_between(line.x, line.low, line.high, color=style["color"], alpha=0.15, linewidth=0)
    _scale_values(panel, [mean for line in lines.values() for mean in line.mean])
    if is_by_powers:
        panel.set_xscale("log")
        label_log_axis(panel.xaxis, *panel.get_xlim())
    else:
        panel.xaxis.set_major_formatter(lambda tick, _: _plain_number(tick))
    if same := coinciding(lines):
        said = "\n".join(textwrap.fill(f"{' and '.join(group)} coincide", 60) for group in same)
        panel.set_title(plain(said), loc="left", fontsize="small")
    panel.set(xlabel="Real samples in each run", ylabel=LABELS.get(name, name))


def add_legend(figure: Figure) -> None:
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        points = FontProperties(size=rcParams["legend.fontsize"]).get_size_in_points()
        columns = max(1, min(6, int(figure.get_figwidth() * 120 / points // (9 + max(map(len, entries))))))
        figure.set_figheight(figure.get_figheight() + 0.022 * points * ((len(entries) - 1) // columns))
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            handlelength=3,
        )


def cousin_weights(rows: list[Row]) -> Figure | None:
    """Draw the cousins' share of the model beside the real samples', and how they divide their weight among themselves."""
    names = {prefix: [name for name in rows[-1] if name.startswith(prefix)] for prefix in WEIGHTS}
    cousins = list(dict.fromkeys(name.removeprefix(prefix) for prefix, own in names.items() for name in own))
    if not cousins or not rows[-1]["step"]:
        return None
    colours = {cousin.replace("_", " "): colour(index) for index, cousin in enumerate(cousins)}
    figure, (of_model, *axes) = panels(1 + sum(map(bool, names.values())), 3, (4.0, 3.4))
    with_share = [row for row in rows if row.get("cousin_weight") is not None]
    shares = {
        "all cousins": with_share,
        "real samples": [row | {"cousin_weight": 1 - row["cousin_weight"]} for row in with_share],
    }
    draw_curves(of_model, shares, "cousin_weight", {"all cousins": "0.55", "real samples": "black"})
    of_model.set_yscale("linear")
    of_model.set(ylim=(-0.02, 1.02), ylabel="Share of the model")
    for panel, prefix in zip(axes, (prefix for prefix in names if names[prefix]), strict=True):
        series = {
            name.removeprefix(prefix).replace("_", " "): [row | {"cousin_weight": row.get(name)} for row in rows]
            for name in names[prefix]
        }
        draw_curves(panel, series, "cousin_weight", colours)
        panel.set_yscale("linear")
        panel.set(ylim=(-0.02, 1.02), ylabel=f"Weight in the prior of the {WEIGHTS[prefix]}")
    add_legend(figure)
    return figure


def update_shares(rows: list[Row]) -> Figure | None:
    """Draw a bar for each of Table II's four updates at the end of training, if the algorithm makes them."""
    last = last_rows(rows)
    if not last[0]["step"] or not UPDATES.keys() <= last[0].keys():
        return None
    percent = [100 * summarise(last, name)["mean"] for name in UPDATES]
    figure, (panel,) = panels(1, size=(6.0, 2.2))
    for table, kinds in (("the agents' tables", slice(0, 2)), ("the leader's table", slice(2, 4))):
        bars = panel.barh(list(UPDATES.values())[kinds], percent[kinds], label=f"updates {table}")
        panel.bar_label(bars, fmt="%.1f%%", padding=3)
    panel.set(xlim=(0, 112), xlabel="Share of the steps, %", ylim=(3.6, -0.6), axisbelow=True)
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
