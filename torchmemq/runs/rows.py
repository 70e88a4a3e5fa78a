"""Rows of measures, one for each evaluation and run, and their means."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from torchmemq.runs.intervals import mean_and_interval, resampled
from torchmemq.runs.measures import PLAN

Row = dict[str, Any]

SHARES: tuple[str, ...] = ("ape", "agent_ape", "coordinated_share", "joint_hit_rate", "handover_rate", "outage_share")
SHARES += ("new_cell_share", "new_place_share", "fell_back")
GAINS = ("reward", "episode_reward", "rate_mean", "rate_geometric_mean", "rate_p5")
"""The measures of which more is better."""
LABELS = {
    "ape": "APE (share of states)",
    "agent_ape": "APE for each agent",
    "aqd": "AQD (cost²)",
    "regret": "Regret (cost over optimum − 1)",
    "online_regret": "Regret on estimated states",
    "true_state_regret": "Regret if the leader knew the true states",
    "reward": "Reward",
    "episode_reward": "Reward of an episode",
    "episode_cost": "Cost of an episode",
    "start_value": "Value at the start",
    "cost": "Cost of a step",
    "coordinated_share": "Share of coordinated states",
    "joint_hit_rate": "Coordinated states with a trusted entry",
    "messages_per_step": "Messages per step",
}

HEADLINES = {
    "ape": "States with a wrong choice, %",
    "agent_ape": "Wrong choices of one agent, %",
    "regret": "Worse than the optimum by, %",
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
}
"""The measures that say whether a policy was learned, and how well."""
OPTIMUM, BOUND = "optimum", "lower bound"
"""The yardsticks that are not algorithms."""


_KINDS = {"exact": "exact", "estimated": "against an estimated reference", "bound": "against a bound"}


class Curve(NamedTuple):
    x: list[float]
    mean: list[float]
    low: list[float]
    high: list[float]


def unit_of(row: Row) -> tuple[Any, ...]:
    """What a row is of. Rows of different algorithms are paired by it."""
    return row.get("seed", 0), row["run"], row.get("drive", "")


def is_measure(name: str) -> bool:
    return name not in ("step", "run", "drive", "seed", "format") and name.partition("/")[0] != "weight"


def _weight(row: Row, name: str) -> float:
    weight: float = row[f"weight/{name}"] if f"weight/{name}" in row else row.get("weight", 1.0)
    return max(weight, 1e-300)


def _interval(rows: list[Row], name: str) -> tuple[float, tuple[float, float] | None]:
    """A drive that was held out under several seeds still counts as one."""
    most = 1.0 if name in SHARES else math.inf
    if "drive" not in rows[0]:
        return mean_and_interval([row[name] for row in rows], most)
    totals: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for row in rows:
        weight = _weight(row, name)
        totals[row["drive"]][0] += weight * row[name]
        totals[row["drive"]][1] += weight
    return mean_and_interval(
        [total / weight for total, weight in totals.values()], most, [own[1] for own in totals.values()]
    )


def differences(rows: list[Row], others: list[Row], name: str) -> list[Row]:
    """Rows whose ``name`` is that of ``rows`` less that of ``others``, for the runs or drives that both have."""
    other = {unit_of(row): row[name] for row in others if row.get(name) is not None}
    shared = (row for row in sorted(rows, key=unit_of) if row.get(name) is not None and unit_of(row) in other)
    return [row | {name: row[name] - other[unit_of(row)]} for row in shared]


def saving(rows: list[Row], others: list[Row], name: str = "cost") -> dict[str, Any]:
    """The share of the others' cost that ``rows`` save, on the units that both have. The ratio itself is resampled."""
    other = {unit_of(row): row[name] for row in others if row.get(name) is not None}
    totals: dict[Any, Any] = defaultdict(lambda: np.zeros(2))
    for row in differences(others, rows, name):
        totals[row.get("drive", unit_of(row))] += _weight(row, name) * np.array([row[name], other[unit_of(row)]])
    if not totals:
        return {"mean": None, "ci95": None}
    return resampled(np.array(list(totals.values())), lambda sums: sums[:, 0] / abs(sums[:, 1]))


def last_rows(rows: list[Row]) -> list[Row]:
    last = max(row["step"] for row in rows)
    return [row for row in rows if row["step"] == last]


def by_rule(yardsticks: list[Row]) -> dict[str, list[Row]]:
    rules = defaultdict(list)
    for row in yardsticks:
        rules[row["rule"]].append(row | {"step": 0, "samples": 0})
    return dict(rules)


def rivals(yardsticks: list[Row]) -> dict[str, list[Row]]:
    """The simple rule that has the least mean cost, and then those that readers always ask for."""
    rules = {name: rows for name, rows in by_rule(yardsticks).items() if name not in (OPTIMUM, BOUND, PLAN)}
    best = sorted(rules.keys() - {"random"}, key=lambda name: (summarise(rules[name], "cost")["mean"] or 0, name))[:1]
    return {
        name: rules[name]
        for name in (*best, "leader_max_sinr", "best_response", "a3_passes", "a3", "today", "logged", "random")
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
            name,
            shown(entry["mean"]),
            shown_interval(entry["ci95"]),
            entry.get("reason") or _KINDS.get(entry.get("kind", ""), ""),
        ]
        for name, entry in metrics.items()
    ]
