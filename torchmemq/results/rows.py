"""Rows of measures, one for each evaluation and run, and their means."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

from torchmemq.results.intervals import mean_and_interval

Row = dict[str, Any]

SHARES = ("ape", "agent_ape", "coordinated_share", "joint_hit_rate", "handover_rate", "outage_share")
LABELS = {
    "ape": "APE (share of joint states)",
    "agent_ape": "APE for each agent",
    "aqd": "AQD (cost²)",
    "regret": "Regret (cost over optimum − 1)",
    "online_regret": "Regret on estimated states",
    "reward": "Reward",
    "episode_reward": "Reward of an episode",
    "episode_cost": "Cost of an episode",
    "start_value": "Value at the start",
    "cost": "Cost of a step",
    "coordinated_share": "Share of coordinated states",
    "messages_per_step": "Messages for each step",
}


class Curve(NamedTuple):
    x: list[float]
    mean: list[float]
    low: list[float]
    high: list[float]


def _interval(values: list[float], name: str) -> tuple[float, tuple[float, float] | None]:
    return mean_and_interval(values, most=1.0 if name in SHARES else math.inf)


def last_rows(rows: list[Row]) -> list[Row]:
    last = max(row["step"] for row in rows)
    return [row for row in rows if row["step"] == last]


def summarise(rows: list[Row], name: str) -> dict[str, Any]:
    """``mean`` and ``ci95`` of one measure; both ``None`` where it is missing."""
    values = [row[name] for row in rows if row.get(name) is not None]
    mean, interval = _interval(values, name) if values else (None, None)
    return {"mean": mean, "ci95": list(interval) if interval else None}


def curve(rows: list[Row], name: str, along: str = "samples") -> Curve:
    """The mean and interval over runs at each value of ``along``."""
    groups = defaultdict(list)
    for row in rows:
        if row.get(name) is not None:
            groups[row[along]].append(row[name])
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
        [name, shown(entry["mean"]), shown_interval(entry["ci95"]), entry.get("reason") or entry.get("kind", "")]
        for name, entry in metrics.items()
    ]
