"""Keeps the arguments of earlier releases working.

Each public function below has the arguments that its namesake had, and gives today's: a list, which may end in a
dict of keywords. It gives ``None`` where the call is already of today's form. Everything is imported late, since this
folder lies below the code that it serves.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from torchmemq.compat import forwarded

Function = TypeVar("Function", bound=Callable[..., Any])
Today = list[Any] | None
_find = forwarded("core.settings.config", "runs.measures", "qlearning.memq.schedules", "qlearning.tables.dense")


def also_called_as(released: Callable[..., Today]) -> Callable[[Function], Function]:
    """Lets a function take the arguments of ``released`` too."""
    signature = inspect.signature(released)

    def translated(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Today:
        if len(arguments) > len(signature.parameters):
            return None
        try:
            given = signature.bind(*arguments, **keywords).arguments
        except TypeError:
            return None
        if "config" in given and not isinstance(given["config"], _find("Config")):
            return None
        return released(*arguments, **keywords)

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def either(*arguments: Any, **keywords: Any) -> Any:
            if (today := translated(arguments, keywords)) is None:
                return function(*arguments, **keywords)
            named = today.pop() if isinstance(today[-1], dict) else {}
            return function(*today, **named)

        vars(either)["released"] = released
        return cast(Function, either)

    return decorate


def _learning(config: Any, device: Any) -> list[Any]:
    return [config.cousins, config.gamma, _find("Schedules")(config, device)]


def _scoring(config: Any, make_estimator: Any = None) -> Any:
    return _find("Scoring")(config.evaluation, config.gamma, config.estimator.restart_steps, make_estimator)


def _plain_scoring(gamma: float, **evaluation: int) -> Any:
    return _find("Scoring")(_find("EvaluationSettings")(**evaluation), gamma, 1, lambda env: None)


def schedules(self: Any, config: Any, device: Any) -> Today:
    return [self, config.learning, config.cousins, config.trainer.steps, device]


def afterstate_values(self: Any, config: Any, batch: Any, station: Any, valid: Any, *, handover: bool) -> Today:
    return [self, *_learning(config, batch.device), batch, station, valid, {"handover": handover}]


def memq(self: Any, config: Any, batch: Any, ptt: Any, make_table: Any, orders: Any, pairs_at_most: Any) -> Today:
    return [self, *_learning(config, batch.device), batch, ptt, make_table, orders, pairs_at_most]


def cousin_orders(config: Any, batch: Any, agents: int) -> Today:
    return [config.cousins, batch, agents]


def pooled(config: Any, spaces: Any) -> Today:
    return [config.cousins, spaces]


def buffer_units(config: Any, spaces: Any) -> Today:
    return [config.cousins, spaces, config.trainer.streams]


def local_memq(config: Any, env: Any) -> Today:
    def make_table(counted: bool) -> Any:
        return _find("DenseTable")(env.action_mask, env.spaces.agents, counted=counted)

    return [*_learning(config, env.batch.device), env, make_table]


def local_memq_bytes(config: Any, spaces: Any) -> Today:
    return [config.cousins, config.trainer, spaces]


def joint_table_bytes(config: Any, spaces: Any) -> Today:
    return [config.trainer, spaces]


def computing(config: Any) -> Today:
    return [config.trainer]


def tuned_for(**regimes: tuple[float, ...]) -> Today:
    return [{regime: (None, *best) if len(best) == 3 else best for regime, best in regimes.items()}]


def claims_table(literal: Mapping[str, Any], default: Mapping[str, Any]) -> Today:
    return [{"found": {"paper": literal, "default": default}}]


def network_evaluator(self: Any, config: Any, env: Any, make_estimator: Any) -> Today:
    return [self, env, _scoring(config, make_estimator)]


def q_difference(self: Any, config: Any, env: Any, observation: Any) -> Today:
    return [self, _scoring(config), env, observation]


def finite_evaluator(self: Any, env: Any, model: Any, gamma: float) -> Today:
    return [self, env, _plain_scoring(gamma), {"model": model}]


def rollout_evaluator(self: Any, env: Any, episodes: int, exact: Any = None) -> Today:
    """Nothing here was discounted, so no discount was given."""
    if isinstance(episodes, _find("Scoring")):
        return None
    return [self, env, _plain_scoring(0.0, episodes=episodes), {"optimum": False, "exact": exact}]


def of_a_ride(own: Any, split: Any, within_s: float) -> Today:
    return [own, split, within_s]


def scan(cost: Any, station: Any, valid: Any, limit: Any, found: Any, first: Any, totals: Any) -> Today:
    return [cost, station, valid, limit, found, first[:-1], first[1:], totals]


def q_learning(
    state: Any,
    first: Any,
    mark: Any,
    next_state: Any,
    cost: Any,
    episode_steps: int,
    move_keys: Any,
    start_keys: Any,
    q: Any,
    visits: Any,
    mask: Any,
    rates: Any,
    rising: float,
    gamma: float,
    exploration: Any,
    explore_keys: Any,
    start: int,
    stop: int,
) -> Today:
    world = state, first, mark, next_state, cost, episode_steps, move_keys, start_keys
    no_ties, no_record = state[:, :0, 0].copy(), state[:, :0].copy()
    return [
        *world,
        q,
        visits,
        mask,
        explore_keys,
        no_ties,
        rates,
        rising,
        gamma,
        q,
        exploration,
        no_record,
        start,
        stop,
    ]
