"""The leader's side of Algorithm 1: it holds the joint table, and knows only what it is sent."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.coordination.ledger import Ledger
from torchmemq.kernels.dispatch import arithmetic
from torchmemq.kernels.tables import sum_in_order
from torchmemq.tables.dense import DenseTable
from torchmemq.tables.joint import JointTable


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
def _present(number: Tensor) -> Tensor:
    return number >= 0


@arithmetic
def _sent(
    by_kind: Tensor, coordinated: Tensor, next_coordinated: Tensor, trusted: Tensor, row_units: int
) -> tuple[Tensor, ...]:
    totals = by_kind[coordinated * 2 + next_coordinated].sum(1)
    return totals[:, 0], totals[:, 1], totals[:, 2] + trusted.sum(1) * row_units


def decide(joint: JointTable, local: DenseTable, own_state: Tensor, estimate: Tensor, coordinated: Tensor) -> Decision:
    """The greedy joint action.

    ``own_state`` is used only on the agents' side, to read their own tables and masks. Where the leader has a trusted
    entry for its ``estimate`` they send their rows of values, and it broadcasts the best joint action. An agent that is
    told an action which it cannot take keeps its own best.
    """
    value, action = local.least(own_state)
    joint_value, number = sum_in_order(value), joint.trusted(estimate, coordinated)
    trusted = _present(number)
    if trusted.any():
        run, stream = trusted.nonzero(as_tuple=True)
        state, agent = own_state[run, stream], torch.arange(own_state.shape[2], device=run.device)
        valid = local.action_mask[run[:, None], agent % local.action_mask.shape[1], state]
        rows = local.values[run[:, None], agent, state].masked_fill(~valid, torch.inf)
        joint_value[run, stream], told = joint.least(run, number[run, stream], rows)
        action[run, stream] = torch.where(valid.gather(-1, told[..., None])[..., 0], told, action[run, stream])
    return Decision(action, value, joint_value, trusted)


class Protocol:
    """The messages of each kind of transition, as the paper's supplement lists them."""

    def __init__(self, agents: int, actions: int, estimated: bool, device: torch.device) -> None:
        self._followers, self._actions = agents - 1, actions
        # Each message is one unit; the value is how many numbers it holds.
        report = {"estimate": agents, "confidence": 1} if estimated else {"state": 1}
        staying = {**report, "action": 1, "cost": 1, "notice": 1}
        by_follower = [{}, {**report, "action": 1, "value": 1}, {**staying, "local value": 1}, staying]
        alerts = [0, 0, 1, 1]
        sent = [
            [self._followers * len(messages) + alert, self._followers * sum(messages.values()) + alert]
            for messages, alert in zip(by_follower, alerts, strict=True)
        ]
        # Beyond the paper's count: the value of the action taken, and the least value at a coordinated next state.
        values = [[self._followers * count] for count in (0, 1, 1, 2)]
        self._by_kind = torch.cat([torch.tensor(sent), torch.tensor(values)], dim=1).to(device)

    def record(self, ledger: Ledger, coordinated: Tensor, next_coordinated: Tensor, trusted: Tensor) -> None:
        """Count one step's messages. Transitions are numbered U→U, U→C, C→U, C→C."""
        units, numbers, values = _sent(
            self._by_kind, coordinated, next_coordinated, trusted, self._followers * self._actions
        )
        ledger.send("protocol", units, numbers)
        ledger.send("local_values", values)
