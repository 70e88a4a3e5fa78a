"""The best plan for each path of a log, with the whole path known. No policy that sees only the past costs less."""

from torch import Tensor

from torchmemq.handover.costs import step_costs
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.policies.base import HandoverPolicy, Terms, planned
from torchmemq.handover.scoring.bracket import Bracket, bracket


class HindsightPolicy(HandoverPolicy):
    kind = "exact"

    def __init__(self, cost: str, noise_dbm: float, handover_cost: float, isolation: float = 1.0) -> None:
        self._cost, self._radio, self._handover_cost = cost, (noise_dbm, isolation), handover_cost
        self._brackets: dict[Drives, Bracket] = {}

    def bracket(self, drives: Drives) -> Bracket:
        """For users who share the cells. It is worked out once."""
        if drives not in self._brackets:
            cost = step_costs(self._cost, drives.rsrp_dbm, *self._radio)
            self._brackets[drives] = bracket(drives, cost, self._handover_cost)
        return self._brackets[drives]

    def plan(self, drives: Drives) -> Tensor:
        if drives.shared:
            return self.bracket(drives).slot
        signs, cost = drives.signs, step_costs(self._cost, drives.rsrp_dbm, *self._radio)
        total = SCANS.cost_to_go(signs.user, signs.before, cost, self._handover_cost)
        return planned(signs, Terms.of((total.amin(-1, keepdim=True) - total).float(), self._handover_cost))
