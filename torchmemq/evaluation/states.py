"""The joint states that policies are scored on, and what the leader would believe in them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.coordination.estimators import Bayesian, Estimator
from torchmemq.envs.base import Environment, Observation
from torchmemq.envs.wireless.network import WirelessNetwork

MakeEstimator = Callable[[Environment], Estimator | None]


class Sample(NamedTuple):
    observation: Observation
    estimate: Tensor | None
    """The joint states as the leader estimates them, if it has to."""
    error_m: Tensor | None
    """``[run, state]``: the distances between true and estimated positions, summed over the TXs."""


def position_error_m(estimated: Tensor, true: Tensor, step_m: float) -> Tensor:
    """Summed over the TXs, from positions ``[..., TX, 2]``."""
    return (estimated - true).cpu().double().norm(dim=-1).sum(-1) * step_m


def stationary_sample(env: WirelessNetwork, states: int, path_steps: int, make_estimator: MakeEstimator) -> Sample:
    """Independent stationary states. State i is step ``i mod path_steps`` of its own path, so beliefs have all ages."""
    paths = env.twin("evaluation", states)
    estimator = make_estimator(paths)
    kept: list[Tensor | None] = []
    for step in range(min(path_steps, states)):
        if step:
            paths.move()
        seen: list[Tensor | None] = [*paths.observe(), None, None]
        if isinstance(estimator, Bayesian):
            seen[-2:] = estimator.joint_state(paths.observe(), step), estimator.position
        kept = kept or [None if part is None else torch.empty_like(part) for part in seen]
        for whole, part in zip(kept, seen, strict=True):
            if whole is not None and part is not None:
                whole[:, step::path_steps] = part[:, step::path_steps]
    observation, (estimate, position) = Observation._make(kept[:-2]), kept[-2:]
    assert observation.position is not None
    return Sample(
        observation,
        estimate,
        None if position is None else position_error_m(position, observation.position, env.step_m),
    )
