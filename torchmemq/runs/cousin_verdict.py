"""What a run's cousins bought, in words."""

from collections.abc import Mapping
from typing import Any

from torchmemq.core.settings.config import Config, CousinSettings, configure
from torchmemq.runs.rows import (
    ALONE,
    GAINS,
    HEADLINES,
    LEADERLESS,
    Row,
    by_rule,
    is_in_percent,
    last_rows,
    shown,
    summarise,
)

NEGLIGIBLE = 0.01
"""A share of the weight, or of the coordinated states, below which a part is said to have had no effect."""
USELESS = 0.05
"""A twin with less than this of the weight, in both the moves and the costs, is said to have lost it."""
WEIGHTS = {"move_weight_": "moves", "cost_weight_": "costs"}
_OF_THE_ENSEMBLE = (
    "backup",
    "updates",
    "replay",
    "tau",
    "tau_scale",
    "ensemble_scale",
    "choose_from",
    "pilot_share",
    "grids_m",
    "shrink",
    "refresh_samples",
)


def what_they_bought(rows: list[Row], yardsticks: list[Row]) -> list[str]:
    last, alone = last_rows(rows), by_rule(yardsticks).get(ALONE)
    names = [name for name in ("relative_regret", "regret", *HEADLINES) if alone and alone[0].get(name) is not None]
    if not names or alone is None:
        return []
    scale, unit = (100, "%") if is_in_percent(names[0]) else (1, "")
    with_them, without = (shown(scale * summarise(scored, names[0])["mean"]) + unit for scored in (last, alone))
    return [f"With its cousins its {names[0]} is {with_them}; on the same real samples alone it is {without}."]


def _is_worse(last: list[Row], others: list[Row]) -> bool:
    """Say whether the mean over the runs is worse than the others' by more than ``NEGLIGIBLE`` of its size."""
    names = ("relative_regret", "cost", "episode_cost", "reward", "episode_reward")
    if not (shared := [name for name in names if None not in (last[0].get(name), others[0].get(name))]):
        return False
    ours, theirs = (summarise(rows, shared[0])["mean"] for rows in (last, others))
    size = 1 if shared[0] == "relative_regret" else abs(theirs)
    return bool((theirs - ours if shared[0] in GAINS else ours - theirs) > NEGLIGIBLE * size)


def warnings_of_harm(rows: list[Row], yardsticks: list[Row]) -> list[str]:
    """Say so if a learner ended worse than its real samples alone, or than random choice; or if its leader gained nothing."""
    last, rules = last_rows(rows), by_rule(yardsticks)
    words = {
        ALONE: "Warning: it ended worse than the same real samples alone. Try fewer cousins, or more samples.",
        "random": "Warning: it ended worse than random choice. Do not use this policy; train for more steps.",
    }
    has_learned = last[0]["step"] and "drive" not in last[0]
    said = [line for rule, line in words.items() if has_learned and rule in rules and _is_worse(last, rules[rule])]
    if LEADERLESS in rules and summarise(last, "joint_hit_rate")["mean"]:
        rivals = {LEADERLESS: "its agents as independent learners", "random": "random choice"}
        said += [
            f"Warning: the leader's policy is no better than {rival}. Train for more steps, or give a context."
            for rule, rival in rivals.items()
            if rule in rules and words.get(rule) not in said and not _is_worse(rules[rule], last)
        ]
    return said


def unused_rates(config: Config, rows: list[Row]) -> list[str]:
    """Only an exact joint table still learns by single steps when the cousins count by evidence."""
    if "move_strength" not in rows[-1] or rows[-1].get("local_value_messages_per_step") or ":" in config.algo.name:
        return []
    usual = configure(config.algo.name, dict(config.env), learning={"tuned_for": config.learning.tuned_for}).learning
    names = ("rate", "rate_clock", "rate_scale", "rate_power")
    changed = [f"learning.{name}" for name in names if getattr(config.learning, name) != getattr(usual, name)]
    return [
        f"{', '.join(changed)} had no effect: Q is planned on a model. Add cousins=powers to learn by steps."
    ] * bool(changed)


def of_cousins(settings: Mapping[str, Any], last: list[Row]) -> list[str]:
    """For ``settings`` by their dotted names."""
    if "move_strength" in last[0]:
        return _by_evidence(settings, last) + _unused_by_evidence(settings, last)
    weight = summarise(last, "cousin_weight")["mean"]
    discount = settings["gamma"] if settings["learning.gamma"] is None else settings["learning.gamma"]
    if weight is None or not settings["cousins.orders"]:
        return []
    if not discount:
        return ["At a discount of 0 the paper's cousins look no further ahead than the real table does."]
    return [f"The paper's cousins ended with {weight:.2%} of the weight. cousins=lasting keeps it."] * (
        weight < NEGLIGIBLE
    )


def _heaviest(weights: Mapping[str, Mapping[str, float]], half: str) -> str:
    ranked = sorted(((own.get(half, 0), cousin) for cousin, own in weights.items()), reverse=True)
    return ", ".join(f"{cousin} {weight:.0%}" for weight, cousin in ranked if weight >= USELESS) or "none"


def _of_twins(weights: Mapping[str, Mapping[str, float]], last: list[Row]) -> list[str]:
    """Say what the twins did beside having weight, and what a family found."""
    said = []
    if guided := summarise(last, "structure_guided_parts")["mean"]:
        said.append(f"The twins guided the structure cousin in {guided:.2g} of the state's parts.")
    if pooled := summarise(last, "pooled_samples")["mean"]:
        said.append(f"A stored run agreed with the real samples, so {pooled:,.0f} of its own were pooled with them.")
    if lost := [name for name, halves in weights.items() if name.startswith("twin") and max(halves.values()) < USELESS]:
        verdict = "have no weight of their own" if said else "lost their weight, as they added nothing to the others"
        said.append(f"These {verdict}: {', '.join(lost)}.")
    for name in (name for name in last[0] if name.startswith("twin_") and f"{name}_low" in last[0]):
        value, low, high = (shown(last[0][name + ending]) for ending in ("", "_low", "_high"))
        _, number, parameter = name.split("_", 2)
        said.append(f"In the first run, twin {number} finds {parameter} = {value} (95% interval {low} to {high}).")
    return said


def _by_evidence(settings: Mapping[str, Any], last: list[Row]) -> list[str]:
    weights: dict[str, dict[str, float]] = {}
    for prefix, half in WEIGHTS.items():
        for name in (name for name in last[0] if name.startswith(prefix)):
            weights.setdefault(name.removeprefix(prefix).replace("_", " "), {})[half] = summarise(last, name)["mean"]
    of_moves, of_costs = (_heaviest(weights, half) for half in WEIGHTS.values())
    line = f"The cousins' weights in predicting the next state: {of_moves}. In predicting the cost: {of_costs}."
    said = [line] if last[0]["step"] and weights else []
    said += _of_twins(weights, last) if last[0]["step"] else []
    if "structure" in settings["cousins.models"] and not weights.keys() & {"structure", "smooth"}:
        said.append(
            "The state has no parts, so there is no structure cousin. If it has, give their sizes in cousins.parts."
        )
    return said


def about_orders(orders: Any) -> list[str]:
    """Return the remark on any of the paper's cousins under weights by evidence. It is known before any training."""
    remark = "cousins.orders gets no weight: the paper's cousins predict no held-out pair. cousins=lasting keeps it."
    return [remark] if orders else []


def _unused_by_evidence(settings: Mapping[str, Any], last: list[Row]) -> list[str]:
    said, usual = about_orders(settings["cousins.orders"]), CousinSettings()
    # A network's leader has coarse cousins under any weights.
    discount = settings["gamma"] if settings["learning.gamma"] is None else settings["learning.gamma"]
    has_squares = discount > 0 or "smooth" not in settings["cousins.models"]
    is_led = has_squares and "env.coupling" in settings and bool(last[0].get("joint_hit_rate"))
    names = [name for name in _OF_THE_ENSEMBLE if not (is_led and name in ("grids_m", "shrink"))]
    if changed := [f"cousins.{name}" for name in names if settings[f"cousins.{name}"] != getattr(usual, name)]:
        said.append(f"{', '.join(changed)} had no effect with weights by evidence. Add cousins=powers for the paper's.")
    if settings["cousins.parts"] and "move_weight_structure" not in last[0]:
        said.append("cousins.parts had no effect: cousins.models lacks structure.")
    return said
