"""The setting of ``a3_3gpp``, with a cell individual offset for each pair of cells where the drives support one."""

from torchmemq.handover.drives import Drives
from torchmemq.handover.learning.pairs import fit_offsets
from torchmemq.handover.policies.standard import StandardPolicy
from torchmemq.handover.rules.a3_3gpp import A3Standard


class A3Cio(A3Standard):
    def policy_for(self, drives: Drives) -> StandardPolicy:
        plain = super().policy_for(drives)
        return StandardPolicy(plain.setting, drives.step_s, fit_offsets(drives, plain)[0])

    def measures(self) -> dict[str, float]:
        return super().measures() | {"pairs_with_offsets": len(self.policy.offsets.serving)}


RULE = A3Cio
