"""Checks the parts that ``MixedMEMQ`` is made with."""

import copy
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torchmemq.core.settings.base import parse, suggestion
from torchmemq.core.settings.config import CousinSettings, LearningSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.nn.algorithm_1 import Parts
from torchmemq.nn.arguments import SETTINGS, check_weighting, checked_cousins, checked_initial_cost, is_batched
from torchmemq.nn.blocks import RATES
from torchmemq.nn.by_agent import Agents
from torchmemq.nn.joint_learning import JointRecipe
from torchmemq.nn.meaning import Meaning, name_text, of_spaces
from torchmemq.nn.team_twins import TWIN_STEPS, in_order, read_twin
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.cousins.power import PowerCousin
from torchmemq.qlearning.cousins.structure import StructureCousin
from torchmemq.qlearning.cousins.twin import Twin
from torchmemq.qlearning.envs.external.codec import common_parts
from torchmemq.qlearning.envs.external.named_context import NamedContext
from torchmemq.qlearning.envs.external.seat import brief
from torchmemq.qlearning.memq.weighting import Weighting

LEADERS = ("context", "exact")
OF_COUSINS = (*SETTINGS, "ensemble_scale")
OF_RATES = ("rate", "rate_clock", "rate_scale", "rate_power")
OF_ALGORITHM_1 = (*OF_COUSINS, *OF_RATES, "min_visits", "initial_value")


def _by_agent(cousins: Any, names: Sequence[Any]) -> list[list[Cousin]]:
    if not isinstance(cousins, Mapping):
        return [checked_cousins(cousins)]
    if cousins.keys() != set(names):
        raise InputError(f"cousins has the agents {brief(list(cousins))}. Give a list for each of {brief(names)}.")
    lists = [checked_cousins(cousins[name]) for name in names]
    are_powers = all(type(cousin) is PowerCousin for of_agent in lists for cousin in of_agent)
    if not are_powers or len(set(map(len, lists))) > 1:
        raise InputError(
            "cousins: a dict by agent must give each as many PowerCousins. Give other cousins as one list."
        )
    return lists


def _default_weighting(cousins: Any, leader: Any) -> str:
    """Choose the paper's weights for the paper's leader or the paper's cousins."""
    if cousins is None:
        return "distance" if leader == "exact" else "evidence"
    has_powers = isinstance(cousins, Mapping) or any(
        isinstance(cousin, PowerCousin) for cousin in checked_cousins(cousins)
    )
    return "distance" if has_powers else "evidence"


def chosen_parts(
    names: Sequence[Any], cousins: Any, weighting: Any, leader: Any, estimator: Any, settings: Mapping[str, Any]
) -> tuple[list[Cousin], Parts | None]:
    """Return copies of the cousins that are models, and the other parts, unless our context leader works by itself."""
    if unknown := [name for name in settings if name not in OF_ALGORITHM_1]:
        raise InputError(
            f"{unknown[0]}: MixedMEMQ has no such argument. {suggestion(unknown[0], list(OF_ALGORITHM_1))}"
        )
    if isinstance(leader, str) and leader not in LEADERS:
        raise InputError(f'leader={leader!r}: give "context", "exact", or a Leader of yours.')
    has_papers_cousins = isinstance(cousins, Mapping) or weighting not in (None, "evidence")
    if leader is None:
        leader = "exact" if has_papers_cousins else "context"
    if leader == "context" and estimator is None and not has_papers_cousins:
        return _of_the_context_leader(cousins, settings), None

    weighting = _default_weighting(cousins, leader) if weighting is None else weighting
    if weighting == "evidence" and isinstance(cousins, Mapping):
        raise InputError('cousins: a dict by agent is for the paper\'s weights. Use weighting="distance".')
    if cousins is None:
        orders = CousinSettings().orders_by_agent(len(names))
        by_agent: list[list[Cousin]] = [[PowerCousin(order) for order in of_agent] for of_agent in orders]
        by_agent = [[StructureCousin()]] if weighting == "evidence" else by_agent
    else:
        by_agent = _by_agent(cousins, names)
    models = [cousin for cousin in by_agent[0] if not is_batched(cousin, weighting)]
    orders = [[vars(cousin)["order"] for cousin in of_agent if is_batched(cousin, weighting)] for of_agent in by_agent]
    # The exact table has a learning rate under any weights.
    unread = settings.keys() - {"pool_actions", "min_visits", "initial_value", *OF_RATES * (leader == "exact")}
    check_weighting(weighting, by_agent[0], unread)

    is_users = isinstance(weighting, Weighting)
    of_cousins = {name: settings[name] for name in OF_COUSINS if name in settings}
    of_cousins |= {"orders": orders, "weighting": "distance" if is_users else weighting, "refresh_samples": 1}
    parse(CousinSettings, of_cousins)
    of_learning = _learning_settings(settings, weighting, leader)
    users_leader = None if isinstance(leader, str) else leader
    parts = Parts(of_cousins, of_learning, weighting if is_users else None, users_leader, estimator)
    return copy.deepcopy((models, parts))


def with_twins(models: list[Cousin], twins: Any, agents: Agents, seed: int, parts: Parts | None) -> list[Cousin]:
    """Add the twins to the cousins, and read those that are of the whole team."""
    if not isinstance(twins, list | tuple):
        raise InputError(f"twins={brief(twins)}: give a list of simulators, such as [simulator].")
    models = [*models, *(copy.deepcopy(twin) if isinstance(twin, Cousin) else Twin(twin, TWIN_STEPS) for twin in twins)]
    for twin in (model for model in models if isinstance(model, Twin) and model.is_of_a_team):
        if parts is not None:
            raise InputError(
                "A team's twin is for our context leader by itself. Leave out leader, weighting and estimator."
            )
        twin.read_as_team(functools.partial(read_twin, agents, seed))
    return models


def check_leader_uses(context: Any, neighbours: Any, parts: Parts | None) -> None:
    """Refuse a context or neighbours that the team's leader would not read."""
    has_context_leader = parts is None or parts.learning.get("joint_table") == "context"
    if context is not None and not has_context_leader:
        raise InputError('context: only leader="context" has a use for one. Leave one of the two out.')
    if neighbours is not None and (context is not None or not has_context_leader):
        raise InputError(
            "neighbours: only a context that the leader learns has a use for them. Leave out context and leader."
        )


def sizes_of(agents: Agents) -> dict[str, Any]:
    """Return the fields of a recipe that follow from the agents' spaces."""
    observations, actions = zip(*agents.codecs().values(), strict=True)
    return {
        "states": tuple(codec.size for codec in observations),
        "actions": tuple(codec.size for codec in actions),
        "parts": common_parts(observations),
    }


def numbered_as(recipe: JointRecipe, agents: Agents, order: list[int]) -> JointRecipe:
    """Return the recipe for these agents and their spaces. ``order`` has the place that each of them had in it."""
    context, parts = recipe.context, recipe.algorithm_1
    if context is not None and isinstance(context.of, NamedContext):
        context = context._replace(of=context.of.for_spaces(agents.codecs()))
    if parts is not None and len(orders := parts["cousins"]["orders"]) == len(order):
        parts = {**parts, "cousins": {**parts["cousins"], "orders": [orders[agent] for agent in order]}}
    reordered = functools.partial(in_order, order=order)
    return recipe._replace(
        **sizes_of(agents),
        models=[model.with_steps(reordered) if isinstance(model, Twin) else model for model in recipe.models],
        context=context,
        algorithm_1=parts,
        may_disturb=None if recipe.may_disturb is None else recipe.may_disturb[order][:, order],
    )


def meaning_of_team(recipe: JointRecipe, agents: Agents) -> Meaning:
    parts, names = recipe.algorithm_1, [name_text(name) for name in agents.names]
    structure = {
        "leader": "context" if parts is None else parts["learning"].get("joint_table", "of your own"),
        "weighting": "evidence" if parts is None or parts["cousins"]["weighting"] == "evidence" else "the paper's",
        "interchangeable": str(recipe.interchangeable),
        "context": "learned" if recipe.context is None else f"your own, of {recipe.context.values} values",
    }
    for name, text in zip(agents.names, names, strict=True):
        structure |= of_spaces(f" of agent {text}", agents.observations[name], agents.actions[name])
    orders = [] if parts is None else [f"orders {of_agent}" for of_agent in parts["cousins"]["orders"] if of_agent]
    return Meaning(names, structure, recipe.gamma, [*orders, *(model.name for model in recipe.models)])


def _learning_settings(settings: Mapping[str, Any], weighting: Any, leader: Any) -> dict[str, Any]:
    """Collect the group ``learning``. The paper's tables start at 0, and its joint entries count at once."""
    learning = RATES.model_dump(include=set(OF_RATES)) | {"min_visits": 1}
    learning |= {name: settings[name] for name in (*OF_RATES, "min_visits") if name in settings}
    if weighting != "evidence" or "initial_value" in settings:
        learning["initial_value"] = checked_initial_cost(settings.get("initial_value", 0.0))
    if isinstance(leader, str):
        learning["joint_table"] = leader
    parse(LearningSettings, learning)
    return learning


def _of_the_context_leader(cousins: Any, settings: Mapping[str, Any]) -> list[Cousin]:
    models: list[Cousin] = [StructureCousin()] if cousins is None else copy.deepcopy(checked_cousins(cousins))
    unused = [*settings, *["A PowerCousin"] * any(isinstance(cousin, PowerCousin) for cousin in models)]
    if unused:
        warnings.warn(
            f'{unused[0]} has no effect on our context leader. For the paper\'s, use leader="exact".', stacklevel=5
        )
    return models
