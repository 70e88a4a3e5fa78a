"""Policies on earlier passes. Their arithmetic is in ``portable``."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseTable
from torchmemq.core.kernels.threads import current_threads
from torchmemq.handover.policies.base import A3Policy, CausalPolicy, Terms
from torchmemq.handover.policies.load import WithPresentCost, stored_present
from torchmemq.handover.portable import GAP, Array, Decision, Networks, Outlook, Passes, features, terms_of
from torchmemq.handover.signs import Signs


def _as_tensors(arrays: Mapping[str, Array]) -> dict[str, Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}


class PassPolicy(CausalPolicy):
    """Without networks it is the tuned A3 rule, and only keeps the passes for later."""

    kind = "passes"

    def __init__(self, passes: Passes, networks: Networks, decision: Decision) -> None:
        self.passes, self.networks, self.decision = passes, networks, decision
        self.a3, self.handover_cost = A3Policy(*decision[:3]), decision.handover_cost

    def terms(self, signs: Signs) -> Terms:
        terms = terms_of(signs.sight(), self.passes, self.networks, self.decision, current_threads())
        return Terms(*map(torch.from_numpy, terms))

    def q(self, signs: Signs) -> Tensor:
        """``[step, candidate]``. Only the differences within a step mean anything."""
        if not self.networks.layers:
            return torch.zeros(signs.cell.shape)
        sight = signs.sight()
        seen = features(sight, self.passes.outlook(sight, threads=current_threads()), self.passes.unit_m)
        return torch.from_numpy(self.networks.each_q(seen).mean(0))

    def knows(self, signs: Signs) -> Tensor:
        """``[step, 1]``: 1 where it decides by the passes, and not as A3."""
        is_near = self.decision.knows(self.passes.outlook(signs.sight()))
        return torch.from_numpy(is_near & bool(self.networks.layers))[:, None].float()

    def arrays(self) -> dict[str, Array]:
        return self.passes.arrays() | self.networks.arrays() | {"decision": np.array(self.decision, float)}

    def tensors(self) -> dict[str, Tensor]:
        return _as_tensors(self.arrays()) | self.a3.tensors()

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "PassPolicy":
        return PassPolicy(Passes.restore(tensors), Networks.restore(tensors), Decision(*tensors["decision"].tolist()))


class LoadPassPolicy(WithPresentCost, PassPolicy):
    kind = "passes_load"

    def __init__(self, ahead: PassPolicy, present: list[CoarseTable], noise_dbm: float, margin: float) -> None:
        super().__init__(ahead.passes, ahead.networks, ahead.decision)
        self.present, self.noise_dbm, self.margin = present, noise_dbm, margin

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "LoadPassPolicy":
        return cls(PassPolicy.restore(tensors), *stored_present(tensors))


class Offset(NamedTuple):
    """Which of the passes' look-aheads is taken off a cell's RSRP, and how much of it."""

    weighing: int
    told: int
    is_fall: bool
    """Whether it is counted from the passes' own gap here, and not from the user's."""
    weight: float

    def db(self, outlook: Outlook) -> Tensor:
        told_db = outlook.told_db[:, :, self.weighing]
        return torch.from_numpy(self.weight * (told_db[..., self.told] - self.is_fall * told_db[..., GAP]))


class PassOffsetPolicy(CausalPolicy):
    kind = "a3_passes"

    def __init__(self, passes: Passes, offset: Offset, a3: A3Policy) -> None:
        self.passes, self.offset, self.a3 = passes, offset, a3

    def outlook(self, signs: Signs) -> Outlook:
        return self.passes.outlook(signs.sight(), threads=current_threads())

    def terms(self, signs: Signs) -> Terms:
        plain = self.a3.terms(signs)
        return plain._replace(score=plain.score - self.offset.db(self.outlook(signs))) if self.offset.weight else plain

    def tensors(self) -> dict[str, Tensor]:
        return _as_tensors(self.passes.arrays() | {"offset": np.array(self.offset, float)}) | self.a3.tensors()

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "PassOffsetPolicy":
        weighing, told, is_fall, weight = tensors["offset"].tolist()
        offset = Offset(int(weighing), int(told), bool(is_fall), weight)
        return cls(Passes.restore(tensors), offset, A3Policy.restore(tensors))
