"""What a run's leader did, in words."""

from collections.abc import Mapping
from typing import Any

from torchmemq.runs.cousin_verdict import NEGLIGIBLE
from torchmemq.runs.rows import Row, shown, summarise

CONTRADICTED = 0.25
"""With more of the values than this from entries for single joint actions, the context is said to fall short."""
MISFIT = 0.1
"""The same for ``context_misfit``."""


def of_the_leader(settings: Mapping[str, Any], last: list[Row]) -> list[str]:
    """Return the remarks on the leader and the estimator, for ``settings`` by their dotted names."""
    hits, asked = (summarise(last, name)["mean"] for name in ("joint_hit_rate", "coordinated_share"))
    if not last[0]["step"] or (hits is None and settings["algo.name"] != "mixed_memq"):
        return []
    is_central = settings["algo.name"] in ("central_memq", "exact")
    said = [] if hits is None else _of_the_table(settings, last, hits, asked, is_central=is_central)
    if settings.get("env.coupling") == "aggregate":
        said.append(
            "No leader can gain on this network, since no TX's cost depends on the others' choices. Ours does with: "
            "python train.py algo=mixed_memq env=cochannel network=6x4"
        )
    return said


def _of_the_belief(settings: Mapping[str, Any], last: list[Row]) -> list[str]:
    """Explain the position error of the paper's estimator, which is a sum over the TXs that the sender has to track."""
    error_m, step_m = summarise(last, "position_error")["mean"], settings.get("env.step_m")
    if not error_m or not step_m or settings["estimator.merge"] or settings["estimator.name"] != "bayes":
        return []
    return [
        f"The belief was {error_m / (settings['env.nt'] - 1):.3g} m off for each other TX (position_error is the sum, "
        f"{shown(error_m)} m). A TX moves {step_m:g} m in a step, and one signal strength gives no direction."
    ]


def _of_the_table(
    settings: Mapping[str, Any], last: list[Row], hits: float, asked: float, *, is_central: bool
) -> list[str]:
    if not asked and not is_central:
        return [f"The leader was never asked, as no state was coordinated. {_how_to_ask(settings)}"]
    said = []
    if settings["messages.loss"] and not is_central:
        said.append(f"{asked:.0%} of the states were coordinated, and in those {hits:.0%} of the agents got an order.")
    elif hits < NEGLIGIBLE and not is_central:
        estimated = bool(summarise(last, "position_error")["mean"])
        said.append(
            f"The joint table{' and the estimator' * estimated} had no effect: {hits:.1%} of the coordinated states had a "
            f"trusted entry. {_how_to_fill(settings)}".strip()
        )
    elif "env.coupling" not in settings and not is_central:
        said.append(
            f"{asked:.0%} of the states were coordinated, and the leader's table gave an order in {hits:.0%} of those."
        )
    said += _of_the_belief(settings, last)
    if (weight := summarise(last, "joint_entry_weight")["mean"] or 0) > CONTRADICTED:
        said.append(
            f"Entries for single joint states make up {weight:.0%} of the leader's values: they predict the samples better "
            "than its terms. They will not carry over to more agents; a context that says more may."
        )
    said += _of_the_context(last)
    if summarise(last, "approximate_search")["mean"]:
        said.append("There are too many joint actions to try them all, so the leader's search is approximate.")
    return said


def _of_the_context(last: list[Row]) -> list[str]:
    conflicts, same, misfit, stuck = (
        summarise(last, name)["mean"]
        for name in ("conflicts", "same_action_context", "context_misfit", "deadlock_share")
    )
    said = []
    if same is not None:
        graph = f"a graph of {conflicts / (1 - same):,.0f} conflicts" if same < 1 else ""
        both = f"the others' same action in {same:.0%} of the runs, and else {graph}"
        found = "the others' same action" if same == 1 else both if same else graph
        said.append(f"The context that the leader learned is {found}.")
    if (misfit or 0) > MISFIT:
        said.append(
            f"Warning: the context explains the agents' results badly. Another agent's state or action explains {misfit:.0%} "
            "of what it leaves open. A context of your own may say more."
        )
    if (stuck or 0) > NEGLIGIBLE:
        said.append(
            f"Warning: the agents deadlock in {stuck:.0%} of the episodes: no state changes until the episode is cut short. "
            "Train for more steps, or give a context that says who is in whose way."
        )
    return said


def _how_to_ask(settings: Mapping[str, Any]) -> str:
    if "env.coordinated" in settings:
        return "Set env.coordinated=always, or name a function that says when."
    return "Lower env.alert_db." if "env.alert_db" in settings else "Set coordinated in the problem's observations."


def _how_to_fill(settings: Mapping[str, Any]) -> str:
    if settings.get("env.coupling") == "aggregate":
        return ""
    if settings["learning.joint_table"] == "exact":
        return f"With leader={'radio' if 'env.coupling' in settings else 'context'} it needs no state twice."
    return "Raise trainer.steps, or lower learning.min_visits."
