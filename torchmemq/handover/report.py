"""The pictures of a run on logs: where each rule hands over, one drive over time, and signal against handovers."""

from collections.abc import Callable

import torch
from matplotlib.figure import Figure

from torchmemq.core.compute.batch import Batch
from torchmemq.core.storage.packing import unpack
from torchmemq.handover.answer import in_words
from torchmemq.handover.export.trained import KINDS
from torchmemq.handover.policies.base import HandoverPolicy, LoggedPolicy
from torchmemq.handover.policies.stepwise import StepByStep
from torchmemq.handover.problems.base import LogProblem
from torchmemq.handover.rules.a3 import A3
from torchmemq.handover.rules.base import TensorRule
from torchmemq.handover.rules.best_response import BestResponse
from torchmemq.handover.rules.exact import Exact
from torchmemq.handover.rules.handover_memq import HandoverMemq
from torchmemq.handover.scoring.drives import Ride, ride, ride_on
from torchmemq.handover.scoring.equal_signal import SIGNALS
from torchmemq.handover.splits import Split
from torchmemq.runs.interfaces import classes_of
from torchmemq.runs.measures import PLAN
from torchmemq.runs.report import figures
from torchmemq.runs.report.page import Section
from torchmemq.runs.result import Result
from torchmemq.runs.rows import HEADLINES, by_rule, last_rows, shown, summarise

COST_FACTORS = (0.1, 0.33, 1.0, 3.0)
SHOWN_STEPS, SHOWN_CELLS, LABELLED_CELLS = 400, 8, 20


def handover_map(split: Split, rides: dict[str, Ride]) -> Figure:
    figure, axes = figures.panels(len(rides), size=(5.0, 4.6))
    place = split.test_position_m
    for index, (panel, (name, rode)) in enumerate(zip(axes, rides.items(), strict=True)):
        panel.plot(*place[:: 1 + len(place) // 30_000].T, ".", color="0.82", markersize=1.5)
        panel.plot(
            *place[rode.changed].T, "o", color=figures.colour(index), markersize=3, alpha=0.55, markeredgewidth=0
        )
        panel.set(title=f"{name}: {int(rode.changed.sum()):,} handovers", xlabel="East (m)", ylabel="North (m)")
        panel.set_aspect("equal", adjustable="datalim")
    return figure


def load_map(split: Split, rides: dict[str, Ride]) -> Figure:
    """A cell is drawn at the middle of the places where it is the strongest."""
    drives, placed = split.test, ~split.test_position_m.isnan().any(-1)
    assert drives.tick is not None
    cells, ticks, place = len(drives.cell_names), len(drives.tick.unique()), split.test_position_m[placed]
    weight = 10 ** ((drives.rsrp_dbm - drives.rsrp_dbm[:, :1])[placed].double() / 3).flatten()
    heard = drives.cell[placed].flatten().clamp(min=0)
    sums = [heard.bincount(weight * axis.repeat_interleave(drives.cell.shape[1]), cells) for axis in place.T]
    middle = torch.stack(sums) / heard.bincount(weight, cells)
    loads = {name: rode.cell.bincount(minlength=cells) / ticks for name, rode in rides.items()}
    most = max(float(load.max()) for load in loads.values())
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
    served = torch.stack([rode.cell[steps] for rode in rides.values()])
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
    """``rules`` give the policy for a handover cost."""
    figure, (panel,) = figures.panels(1, size=(8.0, 4.8))
    split, usual = env.splits[0], env.settings.handover_cost
    minutes = len(split.test) * split.test.step_s / 60
    for index, (name, at_usual) in enumerate(rides.items()):
        factors = COST_FACTORS if name in rules else ()
        swept = [at_usual if factor == 1 else ride(rules[name](usual * factor), split) for factor in factors]
        x = [float(point.changed.sum()) / minutes for point in (*swept, at_usual)]
        y = [float(point.below_db.mean()) for point in (*swept, at_usual)]
        panel.plot(x[:-1], y[:-1], "o-", color=figures.colour(index), markersize=4)
        panel.plot(x[-1], y[-1], "s", color=figures.colour(index), markersize=8, label=figures.plain(name))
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
    table = [["", *(name.replace("_", " ") for name in names)]]
    table += [[rule, *(shown(summarise(rows, name)["mean"]) for name in names)] for rule, rows in rules.items()]
    if changes := result.findings.numbers.get("handovers_at_equal_signal"):
        table[0] += [f"handovers beside an A3 of equal {signal}" for signal in SIGNALS]
        for line in table[1:]:
            line += [in_words(changes[line[0]][signal]) for signal in SIGNALS]
    return table


def _first_run(result: Result) -> tuple[LogProblem, Ride]:
    config, stored = result.config, result.policies[0]
    if stored.kind == StepByStep.kind:
        env = classes_of(config)[0](config.env, Batch(config.seed))
        return env, ride_on(unpack(stored.tensors)["slot"], env.splits[0].test)
    env, policy = result.policy().on(config)
    return env, ride(policy.policies[0], env.splits[0])


def sections(result: Result) -> list[Section]:
    config, name = result.config, result.config.algo.name
    table = Section("All rivals", "The lower bound takes the future as known.", _rivals_table(result))
    if result.policies[0].kind not in (*KINDS, StepByStep.kind):
        return [table]
    env, our_ride = _first_run(result)
    split, handover_cost = env.splits[0], env.settings.handover_cost

    def fitted_anew(rule: TensorRule) -> Callable[[float], HandoverPolicy]:
        return lambda cost: rule.policy_for(split.training.at_handover_cost(cost))

    rules = {"a3": fitted_anew(A3()), PLAN: fitted_anew(Exact())}
    if split.test.shared:
        rules["best_response"] = fitted_anew(BestResponse())
    rides = {name: our_ride} | {rule: ride(make(handover_cost), split) for rule, make in rules.items() if rule != name}
    if "logged" in env.yardsticks(env.settings):
        rides.setdefault("logged", ride(LoggedPolicy(), split))
    if name == "handover_memq":
        rules[name] = fitted_anew(HandoverMemq.configured(config))
    drawn = [table]
    if not split.test_position_m.isnan().all():
        text = "On the first run's held-out drives, which are grey."
        drawn.append(Section("Where each rule hands over", text, figure=handover_map(split, rides), file="handovers"))
        if split.test.shared:
            text = "The mean number of users of each cell, drawn where that cell is strong."
            drawn.append(Section("The load of each cell", text, figure=load_map(split, rides), file="loads"))
    text = "Above, the RSRP of the cells that serve most. Below, the cell that each rule is on; grey is any other."
    drawn.append(Section("One drive", text, figure=one_drive(split, rides), file="drive"))
    if split.test.shared:
        return drawn
    costs = ", ".join(f"{handover_cost * factor:.3g}" for factor in COST_FACTORS)
    text = f"The first run, trained or tuned anew for handover costs of {costs}. Squares are this run's. Lower left is better."
    return [*drawn, Section("Signal against handovers", text, figure=trade_off(env, rules, rides), file="trade_off")]
