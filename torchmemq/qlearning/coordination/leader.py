"""The leader's side of Algorithm 1: it holds the joint table, and knows only what it is sent."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.joint import JointTable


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
