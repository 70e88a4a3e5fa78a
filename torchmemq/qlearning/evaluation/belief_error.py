"""How far the first TX's belief is from the truth at each step after a restart: the paper's fourth figure."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings import registry
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.estimation.particles import BeliefFilter
from torchmemq.qlearning.evaluation.states import position_error_m


class PositionErrors(NamedTuple):
    """The errors of positions as ``[path, step]``, in metres, summed over the other TXs."""

    filtered: Tensor
    prior: Tensor
    """The same first guess and prediction, with no measurements."""


def position_errors(config: Config, paths: int) -> PositionErrors:
    errors = []
    for listen in (True, False):
        env = registry.find("env", config.env.name)(config.env, Batch(config.seed, streams=paths, phase="evaluation"))
        belief, steps = BeliefFilter(config.estimator, env, env.batch, env.spaces.agents), []
        for step in range(config.estimator.restart_steps):
            believed = belief.step(env.position, env.observe().arss_mw, step, listen=listen).position
            steps.append(position_error_m(believed[0, :, 0], env.position[0, :, 1:], env.step_m))
            env.move()
        errors.append(torch.stack(steps, dim=-1))
    return PositionErrors(*errors)
