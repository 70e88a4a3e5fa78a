"""The paper's claims against what the study measured."""

from collections.abc import Callable, Mapping
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from torchmemq.qlearning.study.plan import LEADERLESS, OTHER, SETTINGS, whose_parts
from torchmemq.runs.report.collection import Experiment
from torchmemq.runs.report.comparison import paired_difference

CONVERGED_AGENT_APE = 0.05
CONVERGED_REGRET = 0.05
"""The bar on a co-channel network, where many joint actions are almost as good as the best."""
Grid = Mapping[str, list[Experiment]]
"""The experiments of one setting, by network size."""


class Finding(NamedTuple):
    text: str
    holds: bool


def convergence_seconds(experiment: Experiment) -> list[float]:
    """Return, for each run, the training time after which it stays at or below the bar; infinite if it never does."""
    reached: dict[int, float] = {}
    cochannel = experiment.settings.get("env.coupling") == "cochannel"
    measure, bar = ("regret", CONVERGED_REGRET) if cochannel else ("agent_ape", CONVERGED_AGENT_APE)
    for row in sorted(experiment.rows, key=lambda row: row["step"]):
        good = row[measure] <= bar
        reached[row["run"]] = min(reached.get(row["run"], np.inf), row["train_seconds"]) if good else np.inf
    return list(reached.values())


def of(grid: Grid, algo: str) -> list[Experiment]:
    return [experiment for group in grid.values() for experiment in group if experiment.label == algo]


def mean_over_sizes(grid: Grid, algo: str, name: str) -> float:
    return fmean(fmean(experiment.final(name).values()) for experiment in of(grid, algo))


def _less_ape(grid: Grid, rivals: tuple[str, ...], most: float) -> Finding:
    best = min(rivals, key=lambda algo: mean_over_sizes(grid, algo, "ape"))
    ours, other = mean_over_sizes(grid, "mixed_memq", "ape"), mean_over_sizes(grid, best, "ape")
    chance = mean_over_sizes(grid, "random", "ape")
    idle = f", where random has {chance:.3g}" if other > 0.8 * chance else ""
    return Finding(f"APE {ours:.3g} against {other:.3g} for {best}{idle}", ours <= most * other and ours < 0.8 * chance)


def _less_time(grid: Grid, rivals: tuple[str, ...], most: float) -> Finding:
    def seconds(algo: str, measure: Callable[[Experiment], float]) -> float:
        return fmean(map(measure, of(grid, algo)))

    def converging(algo: str) -> float:
        return seconds(algo, lambda experiment: median(convergence_seconds(experiment)))

    def whole(algo: str) -> float:
        return seconds(algo, lambda experiment: fmean(experiment.final("train_seconds").values()))

    best = min(rivals, key=lambda algo: (converging(algo), whole(algo)))
    ours, other = converging("mixed_memq"), converging(best)
    said = [f"in {value:.2g} s" if np.isfinite(value) else "never" for value in (ours, other)]
    text = f"converges {said[0]}, {best} {said[1]}; a whole run takes {whole('mixed_memq') / whole(best):.1f} times as long"
    return Finding(text, bool(np.isfinite(ours)) and ours <= most * other)


def _share(grid: Grid) -> Finding:
    shares = [fmean(experiment.final("coordinated_share").values()) for experiment in of(grid, "mixed_memq")]
    return Finding(f"{min(shares):.0%} to {max(shares):.0%}", min(shares) >= 0.06 and max(shares) <= 0.2)


def _messages(grid: Grid) -> Finding:
    points = sorted(
        (group.settings["env.nt"], fmean(group.final("messages_per_step").values())) for group in of(grid, "mixed_memq")
    )
    (fewest, low), (most, high) = points[0], points[-1]
    if not high:
        return Finding("none, as there is no leader", holds=True)
    text = f"{low:.1f} a step with {fewest} TXs, {high:.1f} with {most}; never above 6·N_T − 5"
    within = all(messages <= 6 * agents - 5 for agents, messages in points)
    return Finding(text if within else text.replace("never", "sometimes"), within)


def findings(grid: Grid, error_m: float, prior_m: float) -> dict[str, Finding]:
    """Return the findings by claim. APE and time are means over the network sizes, against the best of the rivals."""
    return {
        "40% less APE than the decentralised baselines": _less_ape(grid, LEADERLESS, 0.6),
        "40% less APE than sparse cooperative Q-learning": _less_ape(grid, ("scq",), 0.6),
        "25% less time than the decentralised baselines": _less_time(grid, LEADERLESS, 0.75),
        "25% less time than sparse cooperative Q-learning": _less_time(grid, ("scq",), 0.75),
        "APE within 20% of centralised MEMQ": _less_ape(grid, ("central_memq",), 1.2),
        "Half the time of centralised MEMQ": _less_time(grid, ("central_memq",), 0.5),
        "8–16% of states are coordinated": _share(grid),
        "About 12 m of position error": Finding(
            f"{error_m:.1f} m; {prior_m:.1f} m without measurements", error_m <= 13.5
        ),
        "Messages linear in N_T": _messages(grid),
    }


def claims_table(found: Mapping[str, Mapping[str, Finding]]) -> list[list[str]]:
    """Make the table of claims. ``found`` has the findings of some or all of the study's parts.

    The paper's algorithm stands before ours in each setting.
    """
    titles = {
        part: title if setting == "paper" else f"{title}: {whose_parts(part)}"
        for setting, title in SETTINGS.items()
        for part in sorted((setting, setting + OTHER), key=lambda part: whose_parts(part) == "ours")
        if part in found
    }
    table = [["Claim", *titles.values(), "Verdict"]]
    for claim in found["paper"]:
        where = [f"“{title}”" for part, title in titles.items() if found[part][claim].holds]
        verdict = {0: "does not hold", len(titles): "holds"}.get(len(where), f"holds only in {' and '.join(where)}")
        table.append([claim, *(found[part][claim].text for part in titles), verdict])
    return table


def leader_pays(grid: Grid) -> str:
    """Up to which size ``mixed_memq`` has less regret than both learners without a leader, beyond the paired interval."""
    pays = {}
    for size, group in grid.items():
        named = {experiment.label: experiment for experiment in group}
        differences = [paired_difference(named["mixed_memq"], named[other], "regret") for other in ("memq", "iq")]
        pays[size] = all((interval[1] if interval else mean or 0) < 0 for mean, interval, _ in differences)
    sizes = {
        verdict: ", ".join(size for size in pays if pays[size] == verdict) or "no size" for verdict in (True, False)
    }
    return f"The paper's joint table beats both memq and iq at {sizes[True]}, and does not at {sizes[False]}."
