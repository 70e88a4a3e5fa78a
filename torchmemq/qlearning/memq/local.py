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
from torchmemq.qlearning.memq.base import LocalLearner
from torchmemq.qlearning.memq.coarse import CoarseMemq
from torchmemq.qlearning.memq.ensemble import EnsembleMemq, cousin_orders
from torchmemq.qlearning.memq.mixture import MixturePlanner
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.memq.weighting import Weighting
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.ptt import MOST_WAITING, EstimatedPTT
from torchmemq.runs.interfaces import Part

OUR_COUSINS = {"weighting": "evidence", "orders": [], "models": ["structure", "smooth"]}
"""The defaults of ``cousins=evidence``. Each model is used where it applies."""


def pooled(cousins: CousinSettings, spaces: Spaces) -> bool:
    """Say whether several agents feed one buffer."""
    return cousins.common_buffer and spaces.interchangeable and spaces.agents > 1


def buffer_units(cousins: CousinSettings, spaces: Spaces, streams: int) -> int:
    """Return what one step of all streams sends to the common buffer."""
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
    optimistic_value: float | None = None,
) -> LocalLearner[DenseTable]:
    """Make the local learner. ``models`` follow the cousins that the settings name, and a ``weighting`` replaces theirs.

    For ``optimistic_value``, see ``MixturePlanner``.
    """
    env = view_of(env, cousins.twins)
    spaces, batch, common = env.spaces, env.batch, pooled(cousins, env.spaces)
    samples = batch.streams * (spaces.agents if common else 1)
    ptt = EstimatedPTT(batch, spaces.agents, spaces.states, common=common)
    by_evidence = cousins.weighting == "evidence"
    asked = [*named_cousins(cousins, env), *models, *[AnyAction()] * (by_evidence and cousins.pool_actions)]
    by_buffer = [[fitting for cousin in asked if (fitting := cousin.for_problem(env, run))] for run, _ in ptt.buffers()]
    if by_evidence:
        # In a team, what an agent has not seen depends on the others, and its own hopes would mislead them.
        is_alone = spaces.agents == 1
        return MixturePlanner(
            cousins,
            gamma,
            schedules,
            ptt,
            make_table,
            by_buffer,
            samples,
            optimistic_value,
            env.absent_state,
            seeks=is_alone,
        )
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
        return EnsembleMemq(**parts)
    if not isinstance(env, Places):
        raise InputError(f"cousins.grids_m: env={env.name} has no places to coarsen. Use cousins=powers.")
    return CoarseMemq(env, **parts)


def local_memq_bytes(cousins: CousinSettings, trainer: TrainerSettings, spaces: Spaces) -> int:
    """Estimate the memory that ``local_memq`` takes for one run, by the end of training."""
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


def takes_targets(cousins: CousinSettings) -> bool:
    """Say whether the local learner that these settings choose moves towards the targets of single steps."""
    return (MixturePlanner if cousins.weighting == "evidence" else EnsembleMemq).takes_targets


def local_memq_part(cousins: CousinSettings) -> Part:
    """Describe the local learner, under the name of the nearest option of ``cousins=``."""
    role = "Local learner"
    if cousins.weighting == "evidence":
        return Part(
            role, "evidence", "ours", "It plans on counts and a mixture of models, and makes no Q-learning update."
        )
    if cousins.grids_m:
        return Part(role, "coarse", "ours", "It is Q-learning, with cousins on coarser grids.")
    if not cousins.has_any:
        return Part(role, "none", "not the paper's", "It is Q-learning on the buffer, without cousins.")
    additions = {
        "our expected backups": cousins.backup == "expected",
        "replay": cousins.backup == "sampled" and cousins.replay > 0,
        "further cousins": bool(cousins.models or cousins.twins),
        "your weights": ":" in cousins.weighting,
    }
    added = " and ".join(name for name, is_on in additions.items() if is_on)
    description = "It is Q-learning in the real environment and in cousins, fused into an ensemble."
    return Part(role, "powers", f"the paper's, with {added}" if added else "the paper's", description)


def local_memq_settings(spaces: Spaces) -> tuple[str, ...]:
    """Name the settings that the local learner uses, or remarks on by itself."""
    unused = ["passes", *["common_buffer"] * (spaces.agents == 1 or not spaces.interchangeable)]
    return tuple(f"cousins.{name}" for name in CousinSettings.model_fields if name not in unused)
