"""MEMQ on each agent's own states and actions, with the cousins and the buffer that the settings ask for."""

import math
from collections.abc import Callable
from typing import Any

from torchmemq.algos.coarse_cousins import CoarseMemq
from torchmemq.algos.digital_cousins import Memq, cousin_orders
from torchmemq.config import Config
from torchmemq.coordination.ledger import UNITS_PER_TRANSITION
from torchmemq.envs.base import Environment, Spaces
from torchmemq.envs.sensing import Places
from torchmemq.errors import InputError
from torchmemq.tables.dense import DenseTable
from torchmemq.tables.ptt import EstimatedPTT


def pooled(config: Config, spaces: Spaces) -> bool:
    """Whether several agents feed one buffer."""
    return config.cousins.common_buffer and spaces.interchangeable and spaces.agents > 1


def buffer_units(config: Config, spaces: Spaces) -> int:
    """What one step of all streams sends to the common buffer."""
    return UNITS_PER_TRANSITION * spaces.agents * config.trainer.streams * pooled(config, spaces)


def local_memq(config: Config, env: Environment, make_table: Callable[[bool], DenseTable]) -> Memq[DenseTable]:
    spaces, batch, common = env.spaces, env.batch, pooled(config, env.spaces)
    samples = batch.streams * (spaces.agents if common else 1)
    parts: dict[str, Any] = {
        "config": config,
        "batch": batch,
        "ptt": EstimatedPTT(batch, spaces.agents, spaces.states, common=common),
        "make_table": make_table,
        "orders": cousin_orders(config, batch, spaces.agents),
        "pairs_at_most": lambda steps: min(spaces.states * spaces.actions, steps * samples),
    }
    if not config.cousins.grids_m:
        return Memq(**parts)
    if not isinstance(env, Places):
        raise InputError(f"cousins.grids_m: env={env.settings.name} has no places to coarsen. Use cousins=default.")
    return CoarseMemq(env, **parts)


def local_memq_bytes(config: Config, spaces: Spaces) -> int:
    """Roughly what ``local_memq`` takes for one run, by the end of training."""
    environments, entries = 1 + config.cousins.count, spaces.states * spaces.actions
    samples = config.trainer.steps * config.trainer.streams * spaces.agents
    buffers = 1 if pooled(config, spaces) else spaces.agents
    pairs, successors = min(buffers * entries, samples), min(buffers * entries * spaces.successors, samples)
    fusing = math.ceil(pairs / buffers) * spaces.agents * (24 + 16 * environments)
    return (
        spaces.agents * entries * (4 + 8 * environments + 8 * bool(config.cousins.grids_m))
        + 8 * buffers * spaces.states
        + 72 * (pairs + successors)
        + fusing
    )
