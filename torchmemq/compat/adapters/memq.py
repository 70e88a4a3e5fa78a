"""MEMQ's parts, which used to take the whole ``Config``, and the leader as a function."""

from typing import Any, NamedTuple

from torch import Tensor

from torchmemq.compat.adapters import Today, made_also, taking_also
from torchmemq.core.settings.config import CousinSettings
from torchmemq.qlearning import tuned as _tuned
from torchmemq.qlearning.leaders import base as _leader
from torchmemq.qlearning.leaders.exact import leader as _exact
from torchmemq.qlearning.memq import afterstates as _afterstates
from torchmemq.qlearning.memq import blocks as _blocks
from torchmemq.qlearning.memq import coarse as _coarse_cousins
from torchmemq.qlearning.memq import ensemble as _cousins
from torchmemq.qlearning.memq import local as _local
from torchmemq.qlearning.memq import schedules as _schedules
from torchmemq.qlearning.memq import weighting as _weighting
from torchmemq.qlearning.tables.dense import DenseTable


def _papers(config: Any) -> Any:
    """Whoever builds MEMQ from these parts counts on the paper's ensemble, which was the default then."""
    cousins, then = config.cousins, CousinSettings()
    if cousins.weighting != "evidence":
        return cousins
    return cousins.model_copy(
        update={"weighting": then.weighting, "models": [], "orders": cousins.orders or then.orders}
    )


def _schedule_settings(self: Any, config: Any, device: Any) -> Today:
    return [self, config.learning, _papers(config), config.trainer.steps, device]


Schedules = made_also(_schedule_settings, _schedules.Schedules)


def _learning(config: Any, device: Any) -> list[Any]:
    return [_papers(config), config.gamma, Schedules(config, device)]


def _afterstate_settings(self: Any, config: Any, batch: Any, station: Any, valid: Any, *, handover: bool) -> Today:
    return [self, *_learning(config, batch.device), batch, station, valid, {"handover": handover}]


def _memq(self: Any, config: Any, batch: Any, ptt: Any, make_table: Any, orders: Any, pairs_at_most: Any) -> Today:
    return [self, *_learning(config, batch.device), batch, ptt, make_table, orders, pairs_at_most]


def _coarse_memq(self: Any, places: Any, make_table: Any, **memq: Any) -> Today:
    if "config" not in memq:
        return None
    learning = zip(("settings", "gamma", "schedules"), _learning(memq.pop("config"), memq["batch"].device), strict=True)
    return [self, places, make_table, memq | dict(learning)]


def _local_memq(config: Any, env: Any) -> Today:
    def make_table(counted: bool) -> Any:
        return DenseTable(env.action_mask, env.spaces.agents, counted=counted)

    return [*_learning(config, env.batch.device), env, make_table]


def _tuned_for(**regimes: tuple[float, ...]) -> Today:
    return [{regime: (None, *best) if len(best) == 3 else best for regime, best in regimes.items()}]


AfterstateValues = made_also(_afterstate_settings, _afterstates.AfterstateValues)
Memq = made_also(_memq, _cousins.EnsembleMemq)
CoarseMemq = made_also(_coarse_memq, _coarse_cousins.CoarseMemq)
cousin_orders = taking_also(lambda config, batch, agents: [_papers(config), batch, agents], _cousins.cousin_orders)
pooled = taking_also(lambda config, spaces: [_papers(config), spaces], _local.pooled)
buffer_units = taking_also(
    lambda config, spaces: [_papers(config), spaces, config.trainer.streams], _local.buffer_units
)
local_memq = taking_also(_local_memq, _local.local_memq)
local_memq_bytes = taking_also(
    lambda config, spaces: [_papers(config), config.trainer, spaces], _local.local_memq_bytes
)
joint_table_bytes = taking_also(lambda config, spaces: [config.trainer, spaces], _exact.joint_table_bytes)
tuned_for = taking_also(_tuned_for, _tuned.tuned_for)
possible = _blocks.can_fuse


class Decision(NamedTuple):
    action: Tensor
    local_value: Tensor
    joint_value: Tensor
    trusted: Tensor


def decide(joint: Any, local: DenseTable, own_state: Tensor, estimate: Tensor, coordinated: Tensor) -> Decision:
    values = _leader.LocalValues(local, own_state)
    decision = _exact.ExactLeader(joint).decide(estimate, coordinated, values)
    return Decision(values.carry_out(decision), values.value, decision.value, decision.given)


def ensemble_weights(settings: Any, values: Tensor, state: Tensor, tau: float) -> Tensor:
    return _weighting.make_weighting(settings.weighting).of_all(values, state, tau)
