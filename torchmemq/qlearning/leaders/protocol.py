"""The messages of Algorithm 1 for each kind of step: those of the paper's supplement that the chosen parts need."""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.qlearning.ledger import LINES, Ledger
from torchmemq.runs.rows import UPDATES

Messages = dict[str, int]
"""The messages between one follower and the leader. Each is one unit, and its value is how many numbers it holds."""


@arithmetic
def _count(
    totals: Tensor, updates: Tensor, by_kind: Tensor, coordinated: Tensor, next_coordinated: Tensor, trusted: Tensor
) -> None:
    counts = by_kind[trusted * len(UPDATES) + coordinated * 2 + next_coordinated].sum(1)
    totals += counts[:, : -len(UPDATES)]
    updates += counts[:, -len(UPDATES) :]


class Protocol:
    """Steps are numbered U→U, U→C, C→U, C→C, and then again for a next state that has a trusted entry."""

    def __init__(
        self,
        agents: int,
        actions: int,
        estimated: bool,
        device: torch.device,
        *,
        orders: bool = True,
        stand_ins: bool = True,
        meeting_targets: bool = True,
        parting_targets: bool = True,
    ) -> None:
        """
        Args:
            estimated: whether a follower sends an estimate of the joint state, and not just its state.
            orders: whether the leader gives any.
            stand_ins: whether the leader needs local values for the entries that its table lacks.
            meeting_targets: whether the local tables take the U→C target, for which they need the joint value.
            parting_targets: whether the leader takes the C→U target, for which it needs the local values.
        """
        report: Messages = {"estimate": agents, "confidence": 1} if estimated else {"state": 1}
        joint_value: Messages = {"value": 1} if meeting_targets else {}
        local_value: Messages = {"local value": 1} if parting_targets else {}
        staying = {**report, "action": 1, "cost": 1, "notice": 1}
        by_follower = [{}, {**report, "action": 1, **joint_value}, {**staying, **local_value}, staying]
        alerts = [0, 0, 1, 1]
        if not orders:
            # The joint value is then the sum of the local ones.
            by_follower = [{}, {"local value": 1, **joint_value} if meeting_targets else {}, {}, {}]
            alerts = [0, 0, 0, 0]
        # Beyond the paper's count: the value of the action taken, the least value at a coordinated next state, and the
        # whole row where the leader has a trusted entry to compare it with.
        local_values = [0, 1, 1, 2]
        followers, by_kind = agents - 1, []
        for row in (0, actions):
            for update, messages, alert, values in zip(UPDATES, by_follower, alerts, local_values, strict=True):
                units = {
                    "protocol": followers * len(messages) + alert,
                    "local_values": followers * (values + row) * stand_ins,
                }
                numbers = followers * sum(messages.values()) + alert + units["local_values"]
                is_this_update = [int(update == other) for other in UPDATES]
                by_kind.append([*(units.get(line, 0) for line in LINES), numbers, *is_this_update])
        self._by_kind = torch.tensor(by_kind, device=device)

    def record(self, ledger: Ledger, coordinated: Tensor, next_coordinated: Tensor, trusted: Tensor) -> None:
        """Count one step's messages and its kind of update. The arguments are ``[run, stream]``."""
        _count(ledger.totals, ledger.updates, self._by_kind, coordinated, next_coordinated, trusted)
