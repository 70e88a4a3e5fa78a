"""The study's page: the claims, the paper's four figures, and the ablations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmemq.qlearning.evaluation.belief_error import PositionErrors
from torchmemq.qlearning.study import claims
from torchmemq.qlearning.study.claims import Grid
from torchmemq.qlearning.study.plan import (
    ABLATION_SIZE,
    ALGOS,
    AQD_SIZE,
    BUDGET_SIZE,
    LEADERLESS,
    OTHER,
    OTHER_PARTS,
    SETTINGS,
    Job,
    whose_parts,
)
from torchmemq.qlearning.study.threshold import threshold_section
from torchmemq.runs.report import figures
from torchmemq.runs.report.collection import Experiment, read_experiment, with_rivals
from torchmemq.runs.report.comparison import cell, colours_of, draw_across, final_table, write_table
from torchmemq.runs.report.page import Section, write_page
from torchmemq.runs.rows import LABELS, curve, last_rows

_COLUMNS = ("ape", "aqd", "regret", "messages_per_step", "train_seconds", "cousin_order")


def _side_by_side(draw: Callable[[Axes, str], None]) -> Figure:
    figure, axes = figures.panels(len(SETTINGS), 3, size=(4.3, 3.8))
    for panel, (part, title) in zip(axes, SETTINGS.items(), strict=True):
        draw(panel, part)
        # A note on curves that coincide stands at the left of the title's line.
        note_lines = len(panel.get_title("left").splitlines())
        panel.set_title(title + "\n" * note_lines)
    figures.add_legend(figure)
    return figure


def _with_both(grids: Mapping[str, Grid], setting: str) -> Grid:
    """Return a setting's grid, with ``mixed_memq`` once for the paper's parts and once for ours."""
    parts = [part for part in (setting, setting + OTHER) if part in grids]
    return {
        size: [
            replace(experiment, label=f"mixed_memq, {whose_parts(part)}")
            for part in parts
            for experiment in grids[part][size]
            if experiment.label == "mixed_memq"
        ]
        + [experiment for experiment in group if experiment.label != "mixed_memq"]
        for size, group in grids[setting].items()
    }


def _draw_ape(panel: Axes, grid: Grid, colours: Mapping[str, Any]) -> None:
    draw_across(panel, grid, "ape", colours)
    if next(iter(grid.values()))[0].settings["env.coupling"] == "cochannel":
        panel.set(xlabel="TXs × stations", ylim=(0, 100))
        return
    panel.set_yscale("symlog", linthresh=0.1, linscale=0.4)
    panel.set(xlabel="TXs × stations", ylim=(-0.02, 130))
    figures.label_log_axis(panel.yaxis, 0.1, 130, with_zero=True)


def _draw_convergence(panel: Axes, grid: Grid) -> None:
    colours, drawn = {algo: colour for algo, colour in colours_of(grid).items() if algo in ALGOS}, False
    for index, (algo, colour) in enumerate(colours.items()):
        seconds = np.array([median(claims.convergence_seconds(experiment)) for experiment in claims.of(grid, algo)])
        x, never = np.arange(len(grid)) + 0.6 * ((index + 0.5) / len(colours) - 0.5), np.isinf(seconds)
        panel.plot(x, np.where(never, np.nan, seconds), "o-", markersize=4, color=colour, label=algo)
        panel.plot(x[never], np.full(never.sum(), 0.93), "x", color=colour, transform=panel.get_xaxis_transform())
        drawn |= not never.all()
    panel.text(0.5, 0.99, "× never converged", ha="center", va="top", transform=panel.transAxes, fontsize=8)
    panel.set_xticks(range(len(grid)), list(grid))
    panel.set(xlabel="TXs × stations", ylabel="Seconds of training for each run", xlim=(-0.5, len(grid) - 0.5))
    panel.set_ylim(0, panel.get_ylim()[1] * 1.2 if drawn else 1)


def _draw_errors(panel: Axes, errors: PositionErrors) -> None:
    for label, error in (("filtered", errors.filtered), ("no measurements", errors.prior)):
        steps, mean, spread = range(1, error.shape[1] + 1), error.mean(0), error.std(0)
        (line,) = panel.plot(steps, mean, label=label)
        panel.fill_between(steps, mean - spread, mean + spread, color=line.get_color(), alpha=0.12, linewidth=0)
    panel.set(xlabel="Steps since the first guess", ylabel="Summed position error (m)", ylim=(0, None))


def _draw_by_transmitters(panel: Axes, grid: Grid, name: str, algos: tuple[str, ...]) -> None:
    for algo in algos:
        rows = [
            row | {"nt": group.settings["env.nt"]} for group in claims.of(grid, algo) for row in last_rows(group.rows)
        ]
        line = curve(rows, name, along="nt")
        panel.plot(line.x, line.mean, "o-", markersize=4, color=colours_of(grid)[algo], label=algo)
        panel.set_xticks(line.x)
    panel.set(xlabel="TXs", ylabel=LABELS[name], ylim=(0, None))


def _draw_share(panel: Axes, grid: Grid) -> None:
    panel.plot([3, 4, 5, 6], [0.08, 0.10, 0.13, 0.16], "ks--", markersize=4, label="as printed in the paper")
    _draw_by_transmitters(panel, grid, "coordinated_share", ("mixed_memq",))


def _coordination(grid: Grid) -> list[Section]:
    figure, axes = figures.panels(2, size=(5.5, 4.0))
    for panel, name in zip(axes, ("regret", "joint_hit_rate"), strict=True):
        draw_across(panel, grid, name)
        panel.set_xlabel("TXs × stations")
    axes[0].set_yscale("symlog", linthresh=0.1, linscale=0.4)
    axes[0].set_ylim(-0.02, None)
    figures.label_log_axis(axes[0].yaxis, 0.1, max(100, axes[0].get_ylim()[1]), with_zero=True)
    figures.add_legend(figure)
    table = [["Regret, %", *grid]] + [
        [label, *(cell(group, "regret") for group in claims.of(grid, label))]
        for label in colours_of(grid)
        if len(claims.of(grid, label)) == len(grid)
    ]
    text = f"experiment=coordination, with more and more TXs. {claims.leader_pays(grid)}"
    return [Section("Where the leader pays", text, table, figure, "coordination")]


def write_study_report(
    folder: Path, jobs: list[Job], errors: Mapping[str, PositionErrors]
) -> tuple[list[Path], list[list[str]]]:
    """Write ``study.html`` and its files. Returns the PNG files and the table of claims."""
    grids: dict[str, dict[str, list[Experiment]]] = {}
    for job in jobs:
        experiment = read_experiment(folder / job.folder)
        experiment.label = job.label
        grids.setdefault(job.part, {}).setdefault(job.size, []).append(experiment)
    whole = grids["default"][ABLATION_SIZE][0]
    grids["ablation"][ABLATION_SIZE].insert(0, whole)
    grids["coarse"][BUDGET_SIZE][:0] = grids["budget"].get(BUDGET_SIZE, [])[:1]
    ((size, swept),) = grids["threshold"].items()
    threshold = threshold_section(size, swept, grids["cochannel"][size])
    for setting in OTHER_PARTS:
        for size, group in grids[setting + OTHER].items():
            group += [experiment for experiment in grids[setting][size] if experiment.label in LEADERLESS]
    grids = {part: {size: with_rivals(groups) for size, groups in grid.items()} for part, grid in grids.items()}
    last_errors = {part: [float(error[:, -1].mean()) for error in errors[part]] for part in SETTINGS}
    judged = [*SETTINGS, *(setting + OTHER for setting in OTHER_PARTS)]
    table = claims.claims_table(
        {part: claims.findings(grids[part], *last_errors[part.removesuffix(OTHER)]) for part in judged}
    )
    with_both = {setting: _with_both(grids, setting) for setting in SETTINGS}
    # The two forms of mixed_memq get the first two colours.
    in_order = ("default", *SETTINGS)
    ape_colours = colours_of(
        {f"{name} {size}": groups for name in in_order for size, groups in with_both[name].items()}
    )

    def draw_ape(panel: Axes, part: str) -> None:
        _draw_ape(panel, with_both[part], ape_colours)

    def draw_aqd(panel: Axes, part: str) -> None:
        figures.draw_curves(panel, {group.label: group.rows for group in grids[part][AQD_SIZE]}, "aqd")

    def draw_messages(panel: Axes, part: str) -> None:
        _draw_by_transmitters(panel, grids[part], "messages_per_step", ("mixed_memq", "psaq", "scq", "central_memq"))

    converged = (
        f"A run has converged once its APE for each agent stays at or below {claims.CONVERGED_AGENT_APE}, or on the "
        f"co-channel network its regret at or below {claims.CONVERGED_REGRET}. Points are medians over runs, of a batch's "
        "training time divided by its runs."
    )
    drawings: list[tuple[str, str, str, Callable[[Axes, str], None]]] = [
        (
            "ape",
            "APE by network size",
            "Bars are 95% intervals. scq and central_memq have the default parts of each setting.",
            draw_ape,
        ),
        ("aqd", f"AQD while learning, at {AQD_SIZE}", "Bands are 95% intervals.", draw_aqd),
        ("time", "Time to convergence", converged, lambda panel, part: _draw_convergence(panel, grids[part])),
        (
            "position_error",
            "Position error",
            "The first of three TXs estimates the other two. Bands are one standard deviation. Our default grid has steps "
            "of 10 m, so TXs move ten times as far.",
            lambda panel, part: _draw_errors(panel, errors[part]),
        ),
        ("messages", "Messages", "In the paper's units, without the common buffer.", draw_messages),
        (
            "coordinated",
            "Coordinated states",
            "At the printed threshold.",
            lambda panel, part: _draw_share(panel, grids[part]),
        ),
    ]
    sections = [
        Section(
            "The paper's claims",
            "APE and time are means over sizes, against the best rival. Each tuned setting has two columns. The first has "
            "the paper's cousins, exact table and estimator. The second has ours: planning on a mixture of models, and on "
            "the co-channel network a joint table that generalises. The rivals with a leader get the same kind of table. "
            "A policy no better than random supports no claim.",
            table,
        )
    ]
    sections.append(threshold)
    sections += [Section(title, text, figure=_side_by_side(draw), file=file) for file, title, text, draw in drawings]
    for part, title, text in (
        ("default", "All algorithms", "On the 10 m grid."),
        (
            "ablation",
            "What each part buys",
            "On the 10 m grid. In all rows but that of our joint table, the TXs' local tables decide.",
        ),
        ("orders", "Choosing the cousin", "No pooling across actions, and a cousin that keeps about half the weight."),
    ):
        sections.append(
            Section(f"{title}, at {ABLATION_SIZE}", text, final_table(grids[part][ABLATION_SIZE], _COLUMNS))
        )
    text = "experiment=paper_budget. The rows that change mixed_memq have the paper's exact joint table."
    sections.append(
        Section(f"Cousins over the map, at {BUDGET_SIZE}", text, final_table(grids["coarse"][BUDGET_SIZE], _COLUMNS))
    )
    sections += _coordination(grids["coordination"])
    write_table(
        folder / "study.csv",
        {f"{part} {size}": groups for part, grid in grids.items() for size, groups in grid.items()},
    )
    lead = (
        f"{len(last_rows(whole.rows))} runs of each experiment, with {whole.rows[-1]['samples']:,} real steps on the 10 m grid. "
        "Brackets are 95% intervals, bootstrapped over runs. Differences are paired by layout. study.csv holds every measure."
    )
    return write_page(folder / "study.html", "The study of Bozkus and Mitra, measured", lead, sections, pdf=True), table
