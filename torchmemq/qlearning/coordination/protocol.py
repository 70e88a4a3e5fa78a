"""The messages of Algorithm 1 for each kind of transition, as the paper's supplement lists them."""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.qlearning.ledger import LINES, Ledger


@arithmetic
def _count(totals: Tensor, by_kind: Tensor, coordinated: Tensor, next_coordinated: Tensor, trusted: Tensor) -> None:
    totals += by_kind[trusted * 4 + coordinated * 2 + next_coordinated].sum(1)


class Protocol:
    """Transitions are numbered U→U, U→C, C→U, C→C, and then again for a next state with a trusted entry."""

    def __init__(
        self, agents: int, actions: int, estimated: bool, device: torch.device, *, stand_ins: bool = True
    ) -> None:
        """With ``stand_ins`` the leader needs local values for the entries that its table lacks."""
        # Each message is one unit; the value is how many numbers it holds.
        report = {"estimate": agents, "confidence": 1} if estimated else {"state": 1}
        staying = {**report, "action": 1, "cost": 1, "notice": 1}
        by_follower = [{}, {**report, "action": 1, "value": 1}, {**staying, "local value": 1}, staying]
        alerts = [0, 0, 1, 1]
        # Beyond the paper's count: the value of the action taken, the least value at a coordinated next state, and the
        # whole row where the leader has a trusted entry to compare it with.
        local_values = [0, 1, 1, 2]
        followers, by_kind = agents - 1, []
        for row in (0, actions):
            for messages, alert, values in zip(by_follower, alerts, local_values, strict=True):
                units = {
                    "protocol": followers * len(messages) + alert,
                    "local_values": followers * (values + row) * stand_ins,
                }
                numbers = followers * sum(messages.values()) + alert + units["local_values"]
                by_kind.append([*(units.get(line, 0) for line in LINES), numbers])
        self._by_kind = torch.tensor(by_kind, device=device)

    def record(self, ledger: Ledger, coordinated: Tensor, next_coordinated: Tensor, trusted: Tensor) -> None:
        """Count one step's messages. The arguments are ``[run, stream]``."""
        _count(ledger.totals, self._by_kind, coordinated, next_coordinated, trusted)
