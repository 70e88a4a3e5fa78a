"""The base of rules that are written on tensors, so that whole drives are scored at once."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.policies.base import HandoverPolicy
from torchmemq.handover.policies.deciding import Decider
from torchmemq.handover.rule import HandoverRule
from torchmemq.handover.splits import Frame


class TensorRule(HandoverRule):
    """Write ``policy_for``. ``decide`` then gives step by step what that policy plans for whole paths."""

    policy: Any = None

    @abstractmethod
    def policy_for(self, drives: Drives) -> HandoverPolicy: ...

    @with_usual_defaults
    def fit(self, drives: Drives) -> None:
        self._keep(self.policy_for(drives), drives)

    def _keep(self, policy: HandoverPolicy, drives: Drives) -> None:
        frame = Frame(drives.cell_names, drives.centre)
        self.policy, self._decider = (
            policy,
            Decider(self.settings.name, policy, frame, drives.cell.shape[1], drives.step_s),
        )

    def decide(
        self,
        rsrp_dbm: Mapping[Any, float],
        position: Any = None,
        serving: Any = None,
        user: Any = None,
        loads: Mapping[Any, int] | None = None,
    ) -> Any:
        """A rule that weighs load also needs ``loads``: how many other users each cell has."""
        if self.policy is None:
            raise InputError(f"algo={self.settings.name}: it has not been fitted. Call fit(drives) first.")
        if serving is None:
            self._decider.forget(user)
        return self._decider.decide(rsrp_dbm, position, serving, user, loads)

    def as_policy(self, name: str) -> HandoverPolicy:
        """A subclass that decides in its own way is asked step by step."""
        return self.policy if type(self).decide is TensorRule.decide else super().as_policy(name)
