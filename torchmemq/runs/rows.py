"""Rows of measures, one for each evaluation and run, and their means."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchmemq.runs.intervals import mean_and_interval, resampled
from torchmemq.runs.measures import PLAN

Row = dict[str, Any]

UPDATES = {"update_share_uu": "U→U", "update_share_uc": "U→C", "update_share_cu": "C→U", "update_share_cc": "C→C"}
"""The shares of the four updates of the paper's Table II. U is an uncoordinated state, and C a coordinated one."""
SHARES: tuple[str, ...] = ("ape", "agent_ape", "coordinated_share", "joint_hit_rate", "handover_rate", "outage_share")
SHARES += ("new_cell_share", "new_place_share", "fell_back", "cousin_weight", "coarse_weight", "joint_entry_weight")
SHARES += ("context_misfit", "deadlock_share", "terminated_share", "same_action_context", *UPDATES)
GAINS = ("reward", "episode_reward", "rate_mean", "rate_geometric_mean", "rate_p5")
"""The measures of which more is better."""
LABELS = {
    "ape": "APE, % of states",
    "agent_ape": "APE for each agent, %",
    "aqd": "AQD (cost²)",
    "regret": "Regret, % above the optimum",
    "relative_regret": "Regret, as a share of random choice's",
    "online_regret": "Regret on estimated states, %",
    "true_state_regret": "Regret if the leader knew the true states, %",
    "reward": "Reward",
    "episode_reward": "Reward of an episode",
    "episode_cost": "Cost of an episode",
    "start_value": "Value at the start",
    "cost": "Cost of a step",
    "coordinated_share": "Share of coordinated states",
    "joint_hit_rate": "Orders in coordinated states",
    "messages_per_step": "Messages per step",
}

HEADLINES = {
    "ape": "States with a wrong choice, %",
    "agent_ape": "Wrong choices of one agent, %",
    "regret": "Worse than the optimum by, %",
    "relative_regret": "Regret as a share of random choice's",
    "cost": "Cost of a step",
    "cost_above_plan": "Cost above the plan in hindsight",
    "rate_geometric_mean": "Geometric mean of the rate, bit/s/Hz",
    "handovers_per_km": "Handovers per km",
    "handovers_per_minute": "Handovers per minute",
    "ping_pongs_per_minute": "Ping-pongs per minute",
    "db_below_strongest": "dB below the strongest cell",
    "outage_share": "Time in outage, %",
    "start_value": "Discounted value at the start",
    "reward": "Reward of a step",
    "episode_reward": "Reward of an episode",
    "episode_cost": "Cost of an episode",
    "terminated_share": "Episodes that reach an end, %",
}
"""The measures that say whether a policy was learned, and how well."""
OPTIMUM, BOUND, ALONE = "optimum", "lower bound", "real samples alone"
LEADERLESS = "without the leader"
"""The yardsticks that are not algorithms. In the last, each agent follows the table that it has learned by itself."""


_KINDS = {
    "exact": "exact, on the states scored",
    "estimated": "against an estimated reference",
    "bound": "against a bound",
}


class Curve(NamedTuple):
    x: list[float]
    mean: list[float]
    low: list[float]
    high: list[float]


def is_in_percent(name: str) -> bool:
    """Say whether people are shown this measure as a percentage. Files for programs, and W&B, hold the fraction."""
    return HEADLINES.get(name, "").endswith("%") or name in ("online_regret", "true_state_regret")


def scale_of(name: str) -> int:
    return 100 if is_in_percent(name) else 1


def with_unit(name: str, words: str) -> str:
    return words + ", %" * is_in_percent(name)


def as_shown(entry: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return what ``summarise`` gave in the unit that people are shown."""
    scale, mean, interval = scale_of(name), entry["mean"], entry["ci95"]
    return {"mean": mean and mean * scale, "ci95": interval and [end * scale for end in interval]}


def unit_of(row: Row) -> tuple[Any, ...]:
    """What a row is of: a drive, or else a run. Algorithms are paired by it, and it counts once in any mean.

    One drive can have several rows, as when two seeds hold it out, or when their runs meet the same simulated world.
    """
    return (row.get("unit", row["drive"]),) if "drive" in row else (row.get("seed", 0), row["run"])


def trial_of(row: Row) -> tuple[Any, ...]:
    """Tells apart the rows of one step."""
    return row.get("seed", 0), row["run"], row.get("drive", "")


def scoring_of(row: Row) -> tuple[Any, ...]:
    """A unit, with the seed and the run that scored it."""
    return unit_of(row), row.get("seed", 0), row["run"]


def is_measure(name: str) -> bool:
    return name not in ("step", "run", "drive", "unit", "seed", "format") and name.partition("/")[0] != "weight"


def _weight(row: Row, name: str) -> float:
    weight: float = row[f"weight/{name}"] if f"weight/{name}" in row else row.get("weight", 1.0)
    return max(weight, 1e-300)


class Scored(NamedTuple):
    """One unit's measure, as the mean of its rows."""

    value: float
    weight: float
    row: Row


def by_unit(rows: list[Row], name: str) -> dict[tuple[Any, ...], Scored]:
    """The units that have this measure."""
    repeats = defaultdict(list)
    for row in rows:
        if row.get(name) is not None:
            repeats[unit_of(row)].append(row)
    scored = {}
    for unit, own in repeats.items():
        weight = sum(_weight(row, name) for row in own)
        value = sum(_weight(row, name) / weight * row[name] for row in own)
        scored[unit] = Scored(value, weight / len(own), own[0])
    return scored


def count_units(rows: list[Row]) -> int:
    return len(set(map(unit_of, rows)))


def _interval(rows: list[Row], name: str) -> tuple[float, tuple[float, float] | None]:
    most = 1.0 if name in SHARES or "_weight_" in name or name.endswith("cousin_weight") else math.inf
    if "drive" not in rows[0]:
        return mean_and_interval([row[name] for row in rows], most)
    values, weights, _ = zip(*by_unit(rows, name).values(), strict=True)
    return mean_and_interval(values, most, weights)


def _pairs(rows: list[Row], others: list[Row], name: str) -> list[tuple[Scored, Scored]]:
    """For each unit that both have. Where both scored it in the same trials, only those count."""
    shared = set(map(scoring_of, rows)) & set(map(scoring_of, others))
    matched = {unit for unit, *_ in shared}

    def is_used(row: Row) -> bool:
        return unit_of(row) not in matched or scoring_of(row) in shared

    ours, theirs = (by_unit(sorted(filter(is_used, own), key=trial_of), name) for own in (rows, others))
    return [(ours[unit], theirs[unit]) for unit in ours if unit in theirs]


def differences(rows: list[Row], others: list[Row], name: str) -> list[Row]:
    """A row for each unit that both have, whose ``name`` is that of ``rows`` less that of ``others``."""
    return [ours.row | {name: ours.value - theirs.value} for ours, theirs in _pairs(rows, others, name)]


def saving(rows: list[Row], others: list[Row], name: str = "cost") -> dict[str, Any]:
    """The share of the others' cost that ``rows`` save, or of their reward that they add. The ratio itself is resampled."""
    if not (pairs := _pairs(rows, others, name)):
        return {"mean": None, "ci95": None}
    totals = np.array(
        [[theirs.weight * (theirs.value - ours.value), theirs.weight * theirs.value] for ours, theirs in pairs]
    )
    sign = -1 if name in GAINS else 1
    found = resampled(totals, lambda sums: sign * sums[:, 0] / abs(sums[:, 1]))
    if found["ci95"] and all(ours.value >= 0 and theirs.value >= 0 for ours, theirs in pairs):
        # Nobody can save more than all of a cost, or lose more than all of a reward.
        found["ci95"] = [max(end, -1.0) if name in GAINS else min(end, 1.0) for end in found["ci95"]]
    return found


def judged_by(rows: list[Row]) -> str:
    """The measure of savings. A cost that is a logarithm has no natural zero, so only a share of the gap means anything."""
    names = ("cost_above_plan", "cost", "episode_cost", "reward", "episode_reward")
    return next((name for name in names if rows[0].get(name) is not None), "cost")


def last_rows(rows: list[Row]) -> list[Row]:
    last = max(row["step"] for row in rows)
    return [row for row in rows if row["step"] == last]


def by_rule(yardsticks: list[Row]) -> dict[str, list[Row]]:
    rules = defaultdict(list)
    for row in yardsticks:
        rules[row["rule"]].append(row | {"step": 0, "samples": 0})
    return dict(rules)


def ranked_rules(yardsticks: list[Row]) -> dict[str, list[Row]]:
    """The simple rules, from the least mean cost up. ``random`` is last."""
    rules = {
        name: rows
        for name, rows in by_rule(yardsticks).items()
        if name not in (OPTIMUM, BOUND, PLAN, ALONE, LEADERLESS)
    }

    def mean_cost(name: str) -> float:
        cost, reward, regret = (summarise(rules[name], measure)["mean"] for measure in ("cost", "reward", "regret"))
        return float(cost or -(reward or 0) or regret or 0)

    order = sorted(rules, key=lambda name: (name == "random", mean_cost(name), name))
    return {name: rules[name] for name in order}


def rivals(yardsticks: list[Row]) -> dict[str, list[Row]]:
    """The best simple rule, and then those that readers always ask for."""
    rules = ranked_rules(yardsticks)
    best = list(rules)[:1]
    return {
        name: rules[name]
        for name in (
            *best,
            "max_weight",
            "leader_max_sinr",
            "best_response",
            "a3_passes",
            "a3",
            "today",
            "logged",
            "random",
        )
        if name in rules
    }


def summarise(rows: list[Row], name: str) -> dict[str, Any]:
    """``mean`` and ``ci95`` of one measure; both ``None`` where it is missing."""
    values = [row for row in rows if row.get(name) is not None]
    mean, interval = _interval(values, name) if values else (None, None)
    return {"mean": mean, "ci95": list(interval) if interval else None}


def curve(rows: list[Row], name: str, along: str = "samples") -> Curve:
    """The mean and interval over runs at each value of ``along``."""
    groups = defaultdict(list)
    for row in rows:
        if row.get(name) is not None:
            groups[row[along]].append(row)
    result = Curve([], [], [], [])
    for x in sorted(groups):
        mean, interval = _interval(groups[x], name)
        for column, value in zip(result, (x, mean, *(interval or (mean, mean))), strict=True):
            column.append(value)
    return result


def shown_curve(rows: list[Row], name: str) -> Curve:
    x, *values = curve(rows, name)
    return Curve(x, *([scale_of(name) * value for value in column] for column in values))


def shown(value: float | None) -> str:
    """A number to about three digits."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 9) + 0.0:.3g}"


def shown_interval(interval: Any) -> str:
    return f"[{shown(interval[0])}, {shown(interval[1])}]" if interval else "–"


def metrics_table(metrics: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Final measures as text, with a header."""
    return [["measure", "mean", "95% interval", "note"]] + [
        [
            with_unit(name, name),
            shown(as_shown(entry, name)["mean"]),
            shown_interval(as_shown(entry, name)["ci95"]),
            entry.get("reason") or _KINDS.get(entry.get("kind", ""), ""),
        ]
        for name, entry in metrics.items()
    ]
