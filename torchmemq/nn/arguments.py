"""Checks what ``MEMQ`` is made with."""

import copy
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.compute.resources import GIGABYTE, free_bytes
from torchmemq.core.settings.base import parse, suggestion
from torchmemq.core.settings.config import LARGEST_DISCOUNT, CousinSettings, about_rounding
from torchmemq.core.settings.errors import InputError
from torchmemq.nn.learning import Recipe
from torchmemq.nn.spaces import Array, Space
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.cousins.family import Family
from torchmemq.qlearning.cousins.power import PowerCousin
from torchmemq.qlearning.cousins.structure import StructureCousin
from torchmemq.qlearning.cousins.twin import Twin
from torchmemq.qlearning.envs.external.seat import brief
from torchmemq.qlearning.memq.weighting import Weighting
from torchmemq.qlearning.tables.finite_model import LARGEST_COST

CAUTION, MOST_CAUTION = 1.5, 100.0
"""In standard errors. A gain that is only noise passes the default one time in fifteen."""
MOST_ASKED_STATES = 2**20
SETTINGS = ["backup", "updates", "replay", "pool_actions", "tau", "tau_scale"]
"""Those of the group ``cousins`` that mean something without a horizon."""


def checked_number(name: str, value: Any, least: float, most: float) -> float:
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name}={brief(value)}: give a number from {least:g} to {most:g}.")
    return float(value)


def checked_discount(gamma: Any) -> float:
    if checked_number("gamma", gamma, 0, 1) == 1:
        raise InputError("gamma=1: the discounted sum is finite only for γ < 1. Try gamma=0.99.")
    if gamma > LARGEST_DISCOUNT:
        warnings.warn(about_rounding(gamma), stacklevel=4)
    return float(gamma)


def checked_caution(caution: Any) -> float:
    return checked_number("caution", caution, 0, MOST_CAUTION)


def checked_rule(logger: Any, name: str, observations: Space, actions: Space) -> Tensor:
    """Ask the logger's rule about every state, and return the numbers of its actions. Where it gives ``None``, that is −1."""
    if not callable(logger):
        raise InputError(f"{name}={brief(logger)}: give a function from an observation to the logger's action.")
    if observations.size > MOST_ASKED_STATES:
        raise InputError(
            f"{name}: it would be asked about {observations.size:,} states, and the limit is {MOST_ASKED_STATES:,}. "
            "Leave it out, or make the space coarser."
        )
    numbers = []
    for observation in map(observations.element, range(observations.size)):
        action = logger(observation)
        number = -1 if action is None else actions.number(action)
        if number is None:
            called = f"{name}({brief(observation)})"
            if (found := actions.numbers(action, called)).size != 1:
                raise InputError(f"{called}={brief(action)}: give one action.")
            number = found.item()
        numbers.append(number)
    return torch.tensor(numbers)


def check_rule_made_the_log(rule: Tensor, name: str, state: Array, action: Array) -> None:
    of_rule = rule.numpy()[state[state >= 0]]
    agrees = (of_rule == action[state >= 0])[of_rule >= 0]
    if len(agrees) and agrees.mean() < 0.5:
        message = (
            f"{name} gives the logged action in only {agrees.mean():.0%} of the samples. Check that it made this log."
        )
        warnings.warn(message, stacklevel=5)


def checked_initial_cost(initial_value: Any) -> float:
    return 0.0 - checked_number("initial_value", initial_value, -LARGEST_COST, LARGEST_COST)


def check_weighting(weighting: Any, cousins: Sequence[Cousin], of_the_ensemble: Collection[str]) -> None:
    """Warn of the cousins and the given settings that only the paper's ensemble has a use for."""
    if weighting != "evidence":
        return
    if of_the_ensemble:
        unused = min(of_the_ensemble)
        warnings.warn(f'{unused} has no effect on weighting="evidence". It is for weighting="distance".', stacklevel=5)
    if any(isinstance(cousin, PowerCousin) for cousin in cousins):
        warnings.warn('A PowerCousin predicts no new pair, and gets no weight. Use weighting="distance".', stacklevel=5)


def checked_cousins(cousins: Any) -> list[Cousin]:
    if not isinstance(cousins, Sequence) or not all(isinstance(cousin, Cousin) for cousin in cousins):
        raise InputError(f"cousins={brief(cousins)}: give a list of cousins, such as [torchmemq.StructureCousin()].")
    return list(cousins)


def check_memory(states: int, actions: int, tables: int, device: torch.device) -> None:
    if (needed := states * actions * 16 * tables) > (free := free_bytes(device)):
        raise InputError(
            f"{states:,} states and {actions:,} actions need about {math.ceil(needed / GIGABYTE):,} GB, "
            f"and {free / GIGABYTE:.0f} GB are free. Make the spaces coarser."
        )


def is_batched(cousin: Cousin, weighting: str | Weighting) -> bool:
    """Say whether the ensemble computes this cousin straight from the PTT."""
    return type(cousin) is PowerCousin and weighting != "evidence"


def _checked_twins(twins: Any) -> list[Cousin]:
    if not isinstance(twins, list | tuple):
        raise InputError(f"twins={brief(twins)}: give a list of simulators, such as [simulator].")
    return [twin if isinstance(twin, Cousin) else Twin(twin) for twin in twins]


def chosen(cousins: Any, twins: Any, weighting: Any, observations: Space) -> tuple[list[Cousin], str | Weighting]:
    """Return copies of the given cousins and weighting, or the defaults. The twins follow the cousins."""
    has_parts = len(observations.codec.sizes) > 1
    if cousins is None:
        cousins = [StructureCousin()] * has_parts if weighting in (None, "evidence") else [PowerCousin(2)]
    elif has_parts and checked_cousins(cousins) and all(isinstance(cousin, Twin | Family) for cousin in cousins):
        warnings.warn("cousins lists only twins, so there is no structure cousin. twins=[...] keeps it.", stacklevel=4)
    cousins = checked_cousins(cousins) + _checked_twins(twins)
    usable = [cousin for cousin in cousins if has_parts or not isinstance(cousin, StructureCousin) or cousin.parts]
    if len(usable) < len(cousins):
        warnings.warn(
            "The observation has no parts, so there is no structure cousin. Give it parts=[...].", stacklevel=4
        )
    if weighting is None:
        weighting = "distance" if any(isinstance(cousin, PowerCousin) for cousin in cousins) else "evidence"
    return copy.deepcopy((usable, weighting))


def recipe_of(
    spaces: tuple[Space, Space],
    gamma: float,
    cousins: Sequence[Any],
    weighting: str | Weighting,
    initial_value: float | None,
    settings: Mapping[str, Any],
    bins: Any,
    device: torch.device,
) -> Recipe:
    gamma = checked_discount(gamma)
    if unknown := [name for name in settings if name not in SETTINGS]:
        raise InputError(f"{unknown[0]}: MEMQ has no such argument. {suggestion(unknown[0], SETTINGS)}")
    is_users = isinstance(weighting, Weighting)
    implied = {
        "orders": [cousin.order for cousin in cousins if is_batched(cousin, weighting)],
        "weighting": "distance" if is_users else weighting,
    }
    parse(CousinSettings, {**settings, **implied})
    check_weighting(weighting, cousins, settings.keys() - {"pool_actions"})

    observations, actions = spaces
    check_memory(observations.size, actions.size, 2 + len(cousins), device)
    recipe = Recipe(
        observations.codec.sizes,
        actions.size,
        gamma,
        {**settings, **implied},
        [cousin for cousin in cousins if not is_batched(cousin, weighting)],
        weighting if isinstance(weighting, Weighting) else None,
        None if initial_value is None else checked_initial_cost(initial_value),
        bins,
    )
    return numbered_as(recipe, observations, actions, exact_integers=True)


def numbered_as(recipe: Recipe, observations: Space, actions: Space, exact_integers: bool) -> Recipe:
    codecs = observations.codec, actions.codec
    return recipe._replace(parts=codecs[0].sizes, actions=actions.size, codecs=codecs, exact_integers=exact_integers)
