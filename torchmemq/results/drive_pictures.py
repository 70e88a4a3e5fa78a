"""The pictures of a run on logs: where each rule hands over, one drive over time, and signal against handovers."""

from collections.abc import Callable

import torch
from matplotlib.figure import Figure

from torchmemq.algos.a3 import tuned_a3
from torchmemq.algos.best_response import tuned_best_response
from torchmemq.algos.handover_memq import HandoverMemq
from torchmemq.deploy.handover import KINDS
from torchmemq.envs.logs.problem import LogProblem, Split
from torchmemq.evaluation.drives import Ride, ride
from torchmemq.evaluation.measures import PLAN
from torchmemq.oracles.hindsight import HindsightPolicy
from torchmemq.policies.handover import HandoverPolicy, LoggedPolicy
from torchmemq.results import figures
from torchmemq.results.page import Section
from torchmemq.results.result import Result
from torchmemq.results.rows import HEADLINES, by_rule, last_rows, shown, summarise

COST_FACTORS = (0.1, 0.33, 1.0, 3.0)
SHOWN_STEPS, SHOWN_CELLS, LABELLED_CELLS = 400, 8, 20


def handover_map(split: Split, rides: dict[str, Ride]) -> Figure:
    figure, axes = figures.panels(len(rides), size=(5.0, 4.6))
    place = split.test_position_m
    for index, (panel, (name, own)) in enumerate(zip(axes, rides.items(), strict=True)):
        panel.plot(*place[:: 1 + len(place) // 30_000].T, ".", color="0.82", markersize=1.5)
        panel.plot(*place[own.changed].T, "o", color=figures.colour(index), markersize=3, alpha=0.55, markeredgewidth=0)
        panel.set(title=f"{name}: {int(own.changed.sum()):,} handovers", xlabel="East (m)", ylabel="North (m)")
        panel.set_aspect("equal", adjustable="datalim")
    return figure


def load_map(split: Split, rides: dict[str, Ride]) -> Figure:
    """A cell is drawn at the middle of the places where it is the strongest."""
    drives, placed = split.test, ~split.test_position_m.isnan().any(-1)
    assert drives.tick is not None
    cells, ticks, place = len(drives.cell_names), len(drives.tick.unique()), split.test_position_m[placed]
    weight = 10 ** ((drives.rsrp_dbm - drives.rsrp_dbm[:, :1])[placed].double() / 3).flatten()
    heard = drives.cell[placed].flatten().clamp(min=0)
    sums = [heard.bincount(weight * own.repeat_interleave(drives.cell.shape[1]), cells) for own in place.T]
    middle = torch.stack(sums) / heard.bincount(weight, cells)
    loads = {name: own.cell.bincount(minlength=cells) / ticks for name, own in rides.items()}
    most = max(float(own.max()) for own in loads.values())
    figure, axes = figures.panels(len(rides), size=(5.0, 3.9))
    for index, (panel, (name, load)) in enumerate(zip(axes, loads.items(), strict=True)):
        panel.plot(*place[:: 1 + len(place) // 30_000].T, ".", color="0.85", markersize=1.5, zorder=0)
        panel.scatter(middle[0], middle[1], s=load / most * 1100, color=figures.colour(index), alpha=0.45, linewidths=0)
        labelled, room = middle[:, :0], (place.amax(0) - place.amin(0)).max() * torch.tensor([[0.07], [0.045]])
        for cell in load.argsort(descending=True)[:LABELLED_CELLS].tolist():
            at = middle[:, cell, None]
            if load[cell] > most / 20 and not ((labelled - at).abs() < room).all(0).any():
                panel.annotate(f"{load[cell]:.1f}", tuple(at[:, 0].tolist()), ha="center", va="center", fontsize=8)
                labelled = torch.cat([labelled, at], dim=1)
        panel.set(title=name, xlabel="East (m)", ylabel="North (m)")
        panel.set_aspect("equal", adjustable="datalim")
    return figure


def one_drive(split: Split, rides: dict[str, Ride]) -> Figure:
    """The start of the longest path."""
    drives, path = split.test, split.test.signs.user
    steps = (path == path.bincount().argmax()).nonzero()[:SHOWN_STEPS, 0]
    time, cell, rsrp = torch.arange(len(steps)) * drives.step_s, drives.cell[steps], drives.rsrp_dbm[steps]
    served = torch.stack([own.cell[steps] for own in rides.values()])
    cells, uses = served.unique(return_counts=True)
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1.3))
    below.hlines(range(len(rides)), 0, float(time[-1]), color="0.75", linewidth=11)
    for index, number in enumerate(cells[uses.argsort(descending=True, stable=True)][:SHOWN_CELLS].tolist()):
        level, colour = rsrp.masked_fill(cell != number, torch.nan).nanmean(-1), figures.colour(index + (index >= 7))
        above.plot(
            time, level, color=colour, linewidth=1.1, label=figures.plain(f"cell {drives.cell_names[number][:24]}")
        )
        row, at = (served == number).nonzero().T
        below.hlines(row, time[at], time[at] + drives.step_s, color=colour, linewidth=11, antialiased=False)
    above.set(ylabel="RSRP (dBm)", title=figures.plain(drives.drive_names[int(drives.drive[steps[0]])][:80]))
    above.grid(alpha=0.25)
    below.set_yticks(range(len(rides)), list(rides))
    below.set(xlabel="Seconds", ylim=(len(rides) - 0.4, -0.6))
    figures.add_legend(figure)
    return figure


def trade_off(env: LogProblem, rules: dict[str, Callable[[float], HandoverPolicy]], rides: dict[str, Ride]) -> Figure:
    figure, (panel,) = figures.panels(1, size=(8.0, 4.8))
    split, usual = env.splits[0], env.settings.handover_cost
    minutes = len(split.test) * split.test.step_s / 60
    for index, (name, at_usual) in enumerate(rides.items()):
        swept = (
            [at_usual if factor == 1 else ride(rules[name](usual * factor), split) for factor in COST_FACTORS]
            if name in rules
            else []
        )
        x, y = (
            [float(own.changed.sum()) / minutes for own in (*swept, at_usual)],
            [float(own.below_db.mean()) for own in (*swept, at_usual)],
        )
        panel.plot(x[:-1], y[:-1], "o-", color=figures.colour(index), markersize=4)
        panel.plot(x[-1], y[-1], "s", color=figures.colour(index), markersize=8, label=name)
    panel.set(
        xlabel=HEADLINES["handovers_per_minute"], ylabel=HEADLINES["db_below_strongest"], xlim=(0, None), ylim=(0, None)
    )
    figures.add_legend(figure)
    return figure


def _rivals_table(result: Result) -> list[list[str]]:
    rules = {result.config.algo.name: last_rows(result.rows)} | by_rule(result.yardsticks)
    names = [
        name
        for name in (*HEADLINES, "rate_p5", "swings_per_minute", "messages_per_step")
        if result.rows[-1].get(name) is not None
    ]
    return [["", *(name.replace("_", " ") for name in names)]] + [
        [rule, *(shown(summarise(rows, name)["mean"]) for name in names)] for rule, rows in rules.items()
    ]


def sections(result: Result) -> list[Section]:
    config, table = (
        result.config,
        Section("All rivals", "The lower bound takes the future as known.", _rivals_table(result)),
    )
    if result.policies[0].kind not in KINDS:
        return [table]
    env, stored = result.policy().on(config)
    split, own, name = env.splits[0], env.settings, config.algo.name
    rules: dict[str, Callable[[float], HandoverPolicy]] = {
        "a3": lambda cost: tuned_a3(split, cost),
        PLAN: lambda cost: HindsightPolicy(own.cost, split.noise_dbm, cost),
    }
    if split.shared:
        rules["best_response"] = lambda cost: tuned_best_response(split, cost)
    policies = {name: stored.policies[0]} | {
        rule: make(own.handover_cost) for rule, make in rules.items() if rule != name
    }
    if "logged" in env.yardsticks(own):
        policies.setdefault("logged", LoggedPolicy())
    if name == "handover_memq":
        rules[name] = lambda cost: HandoverMemq(config, env).fitted(split, cost)[0]
    rides = {rule: ride(policy, split) for rule, policy in policies.items()}
    drawn = [table]
    if not split.test_position_m.isnan().all():
        text = "On the first run's held-out drives, which are grey."
        drawn.append(Section("Where each rule hands over", text, figure=handover_map(split, rides), file="handovers"))
        if split.shared:
            text = "The mean number of users of each cell, drawn where that cell is strong."
            drawn.append(Section("The load of each cell", text, figure=load_map(split, rides), file="loads"))
    text = "Above, the RSRP of the cells that serve most. Below, the cell that each rule is on; grey is any other."
    drawn.append(Section("One drive", text, figure=one_drive(split, rides), file="drive"))
    if split.shared:
        return drawn
    costs = ", ".join(f"{own.handover_cost * factor:.3g}" for factor in COST_FACTORS)
    text = f"The first run, trained or tuned anew for handover costs of {costs}. Squares are this run's. Lower left is better."
    return [*drawn, Section("Signal against handovers", text, figure=trade_off(env, rules, rides), file="trade_off")]
