"""The leader's side of Algorithm 1: it holds the joint table, and knows only what it is sent."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.envs.wireless.network import require_network
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.joint import JointTable
from torchmemq.qlearning.tables.leader import LeaderTable, Orders, at_entries
from torchmemq.runs.interfaces import Need


class Decision(NamedTuple):
    action: Tensor
    """``[run, stream, agent]``, always valid."""
    local_value: Tensor
    """``[run, stream, agent]``, each agent's least value at its own state."""
    joint_value: Tensor
    """``[run, stream]``, the least value of the joint table."""
    trusted: Tensor
    """``[run, stream]``, whether the joint table had a trusted entry."""


@arithmetic
def _totals(local_value: Tensor, number: Tensor) -> tuple[Tensor, Tensor, bool]:
    trusted = number >= 0
    return sum_in_order(local_value), trusted, bool(trusted.any())


def decide(joint: JointTable, local: DenseTable, own_state: Tensor, estimate: Tensor, coordinated: Tensor) -> Decision:
    """The greedy joint action.

    ``own_state`` is used only on the agents' side, to read their own tables and masks. Where the leader has a trusted
    entry for its ``estimate`` they send their rows of values, and it broadcasts the best joint action. An agent that is
    told an action which it cannot take keeps its own best.
    """
    value, action = local.least(own_state)
    number = joint.trusted(estimate, coordinated)
    joint_value, trusted, any_trusted = _totals(value, number)
    if any_trusted:
        run, stream = trusted.nonzero(as_tuple=True)
        state, agent = own_state[run, stream], torch.arange(own_state.shape[2], device=run.device)
        valid = local.action_mask[run[:, None], agent % local.action_mask.shape[1], state]
        rows = local.values[run[:, None], agent, state].masked_fill(~valid, torch.inf)
        joint_value[run, stream], told = joint.least(run, number[run, stream], rows, action[run, stream])
        action[run, stream] = torch.where(valid.gather(-1, told[..., None])[..., 0], told, action[run, stream])
    return Decision(action, value, joint_value, trusted)


def carried_out(orders: Orders, local: DenseTable, own_state: Tensor) -> Tensor:
    """The actions: the leader's where it gave any, unless a TX cannot take that. Each other TX follows its own table."""
    entry = torch.add(orders.action, own_state, alpha=local.actions)
    can_take = at_entries(local.action_mask, entry)
    return torch.where(orders.given[..., None] & can_take, orders.action, local.least(own_state)[1])


def leaders_table(joint_table: str, env: Environment) -> LeaderTable | None:
    """The table that generalises, unless the setting ``learning.joint_table`` asks for the paper's."""
    if not generalises(joint_table, type(env), env.settings):
        return None
    return LeaderTable(require_network(env, "learning.joint_table=general").scene.plan())


def generalises(joint_table: str, problem: type[Environment], settings: Any) -> bool:
    has_positions = problem.offers(Need.NETWORK, settings)
    if joint_table == "general" and not has_positions:
        raise InputError(
            f"learning.joint_table=general: it predicts interference from positions, and env={settings.name} has none. "
            "Use learning.joint_table=exact."
        )
    return has_positions and joint_table != "exact"
