"""MEMQ on each agent's own states and actions, with the cousins and the buffer that the settings ask for."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torchmemq.core.settings.config import CousinSettings, TrainerSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.cousins.any_action import AnyAction
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.cousins.named import named_cousins
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.sensing import Places
from torchmemq.qlearning.envs.view import AnyEnvironment, view_of
from torchmemq.qlearning.ledger import UNITS_PER_TRANSITION
from torchmemq.qlearning.memq.coarse_cousins import CoarseMemq
from torchmemq.qlearning.memq.cousins import Memq, cousin_orders
from torchmemq.qlearning.memq.evidence_memq import EvidenceMemq
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.memq.weighting import Weighting
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.ptt import MOST_WAITING, EstimatedPTT


def pooled(cousins: CousinSettings, spaces: Spaces) -> bool:
    """Whether several agents feed one buffer."""
    return cousins.common_buffer and spaces.interchangeable and spaces.agents > 1


def buffer_units(cousins: CousinSettings, spaces: Spaces, streams: int) -> int:
    """What one step of all streams sends to the common buffer."""
    return UNITS_PER_TRANSITION * spaces.agents * streams * pooled(cousins, spaces)


def _pairs_at_most(pairs: int, samples_per_step: int, steps: int) -> int:
    return min(pairs, steps * samples_per_step)


def local_memq(
    cousins: CousinSettings,
    gamma: float,
    schedules: Schedules,
    env: AnyEnvironment,
    make_table: Callable[[bool], DenseTable],
    models: Sequence[Cousin] = (),
    weighting: Weighting | None = None,
    hope: float | None = None,
) -> Memq[DenseTable] | EvidenceMemq:
    """The ``models`` come after the cousins that the settings name, and a ``weighting`` takes the place of theirs.

    For ``hope``, see ``EvidenceMemq``.
    """
    env = view_of(env, cousins.twins)
    spaces, batch, common = env.spaces, env.batch, pooled(cousins, env.spaces)
    samples = batch.streams * (spaces.agents if common else 1)
    ptt = EstimatedPTT(batch, spaces.agents, spaces.states, common=common)
    by_evidence = cousins.weighting == "evidence"
    asked = [*named_cousins(cousins, env), *models, *[AnyAction()] * (by_evidence and cousins.pool_actions)]
    by_buffer = [[own for cousin in asked if (own := cousin.for_problem(env, run))] for run, _ in ptt.buffers()]
    if by_evidence:
        return EvidenceMemq(cousins, gamma, schedules, ptt, make_table, by_buffer, samples, hope, env.absent_state)
    parts: dict[str, Any] = {
        "settings": cousins,
        "gamma": gamma,
        "schedules": schedules,
        "batch": batch,
        "ptt": ptt,
        "make_table": make_table,
        "orders": cousin_orders(cousins, batch, spaces.agents),
        "pairs_at_most": partial(_pairs_at_most, spaces.states * spaces.actions, samples),
        "models": list(zip(*by_buffer, strict=True)),
        "weighting": weighting,
    }
    if not cousins.grids_m:
        return Memq(**parts)
    if not isinstance(env, Places):
        raise InputError(f"cousins.grids_m: env={env.name} has no places to coarsen. Use cousins=powers.")
    return CoarseMemq(env, **parts)


def local_memq_bytes(cousins: CousinSettings, trainer: TrainerSettings, spaces: Spaces) -> int:
    """Roughly what ``local_memq`` takes for one run, by the end of training."""
    environments, entries = 1 + cousins.count + len(cousins.models), spaces.states * spaces.actions
    samples = trainer.steps * trainer.streams * spaces.agents
    buffers = 1 if pooled(cousins, spaces) else spaces.agents
    pairs, successors = min(buffers * entries, samples), min(buffers * entries * spaces.successors, samples)
    if cousins.weighting == "evidence":
        waiting = 64 * min(buffers * MOST_WAITING, samples)
        # One buffer is planned on at a time, but any run may be alone in its chunk.
        models = entries * (64 + 16 * spaces.successors * len(cousins.twins)) + 400 * successors // buffers
        return spaces.agents * entries * 8 + 80 * (pairs + successors) + models + waiting
    fusing = math.ceil(pairs / buffers) * spaces.agents * (24 + 16 * environments)
    return (
        spaces.agents * entries * (4 + 8 * environments + 8 * bool(cousins.grids_m))
        + 8 * buffers * spaces.states
        + 72 * (pairs + successors)
        + fusing
    )


def local_memq_settings(spaces: Spaces) -> tuple[str, ...]:
    """The names of those that it has a use for, or says itself that it has none."""
    unused = ["passes", *["common_buffer"] * (spaces.agents == 1 or not spaces.interchangeable)]
    return tuple(f"cousins.{name}" for name in CousinSettings.model_fields if name not in unused)
