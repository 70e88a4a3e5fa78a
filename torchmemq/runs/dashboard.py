"""What W&B is told of a run, as plain data. It should answer which run is best, and by how much."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchmemq.runs.identity import contents_of, problem_id
from torchmemq.runs.result import Result
from torchmemq.runs.rows import (
    BOUND,
    HEADLINES,
    OPTIMUM,
    Row,
    by_rule,
    is_measure,
    judged_by,
    last_rows,
    saving,
    summarise,
)

MOST_TABLE_ROWS = 10_000
"""W&B's own limit."""


class Table(NamedTuple):
    header: list[str]
    rows: list[list[Any]]


def _with_interval(name: str, entry: Mapping[str, Any], ends: str) -> dict[str, float]:
    """``ends`` begins the names of the interval's two."""
    if entry["mean"] is None:
        return {}
    return {name: entry["mean"]} | dict(zip((f"{ends}_low", f"{ends}_high"), entry["ci95"] or (), strict=False))


def config_of(record: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, and what shows that two runs had the same problem, data and code."""
    inputs = {name.removeprefix("env.").replace(".", "_"): digest for name, digest in contents_of(record).items()}
    return {**record["settings"], "problem": problem_id(record), "inputs": inputs, "versions": record["versions"]}


def point_of(rows: list[Row]) -> dict[str, Any]:
    """The mean over runs of each measure at one step, and its interval under ``ci95/``."""
    values = {"step": rows[0]["step"], "samples": rows[0]["samples"]}
    for name in (name for name in rows[0] if is_measure(name) and name != "samples"):
        values |= _with_interval(name, summarise(rows, name), f"ci95/{name}")
    return values


def levels_of(result: Result) -> dict[str, float]:
    """The leading measures of the optimum, of each simple rule, and once more of the best of these."""
    rules = by_rule(result.yardsticks)
    if ranked := result.rules():
        rules["best_rule"] = next(iter(ranked.values()))
    if BOUND in rules:
        rules[OPTIMUM] = rules.pop(BOUND)
    return {
        f"{rule.replace(' ', '_')}/{name}": mean
        for rule, rows in rules.items()
        for name in HEADLINES
        if (mean := summarise(rows, name)["mean"]) is not None
    }


def standing_of(result: Result) -> dict[str, Any]:
    """The paired ``saving`` against the best rule, and ``saving/RULE`` against each."""
    last, rules = last_rows(result.rows), result.rules()
    # A finite MDP has no cost of a step. Its regret is a share of the optimum's value, whatever the sign of that.
    measure = judged_by(last) if last[0].get(judged_by(last)) is not None else "regret"
    standing: dict[str, Any] = {"optimum_is_a_bound": any(row["rule"] == BOUND for row in result.yardsticks)}
    for place, (rule, rows) in enumerate(rules.items()):
        saved = saving(last, rows, measure)
        standing |= _with_interval(f"saving/{rule}", saved, f"ci95/saving/{rule}")
        if not place:
            standing |= {"best_rule": rule, "saving_of": measure} | _with_interval("saving", saved, "ci95/saving")
    return standing


def parts_of(result: Result) -> dict[str, str]:
    """Name the parts that ran, as ``parts/leader`` and the like."""
    return {f"parts/{part.role.lower().replace(' ', '_')}": part.name for part in result.parts()}


def units_of(result: Result) -> Table:
    """A row for each run or held-out drive, and then the same of each yardstick."""
    rows = [{"rule": result.config.algo.name} | row for row in last_rows(result.rows)] + result.yardsticks
    header = [name for name in rows[0] if not name.startswith("weight/")]
    return Table(header, [[row.get(name) for name in header] for row in rows[:MOST_TABLE_ROWS]])
