"""Event A3 as a base station runs it: one setting, and perhaps an offset for some pairs of cells."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.handover.kernels import PAIRS
from torchmemq.handover.policies.base import OWN_CHOICE, A3Policy, Terms, Timers
from torchmemq.handover.signs import Signs
from torchmemq.handover.standard import A3Setting, filter_weight, trigger_steps


class PairOffsets(NamedTuple):
    """Each is ``[pair]``, sorted by the serving cell."""

    serving: Tensor
    neighbour: Tensor
    offset_db: Tensor

    @classmethod
    def none(cls) -> "PairOffsets":
        return cls(torch.zeros(0, dtype=torch.long), torch.zeros(0, dtype=torch.long), torch.zeros(0))

    def by_cell(self) -> tuple[Tensor, Tensor, Tensor]:
        """As the kernels take them."""
        first = torch.cat([torch.zeros(1, dtype=torch.long), self.serving.bincount().cumsum(0)])
        return first, self.neighbour, self.offset_db


class PairTimers(Timers):
    def __init__(self, users: int, candidates: int, offsets: PairOffsets) -> None:
        super().__init__(users, candidates)
        self._offsets = offsets.by_cell()

    def follow(self, signs: Signs, terms: Terms, serving: Tensor | None = None) -> Tensor:
        given = torch.full_like(signs.user, OWN_CHOICE) if serving is None else serving
        rule = terms.score, float(terms.margin[0]), int(terms.trigger[0]), *self._offsets
        return PAIRS.follow(signs.user, signs.before, signs.cell, *rule, given, *self._state)


class StandardPolicy(A3Policy):
    kind = "a3_3gpp"

    def __init__(self, setting: A3Setting, step_s: float, offsets: PairOffsets | None = None) -> None:
        steps = trigger_steps(setting.time_to_trigger_ms, step_s)
        super().__init__(setting.margin_db, steps, filter_weight(setting.filter_coefficient, step_s))
        self.setting, self.offsets = setting, offsets or PairOffsets.none()

    def timers(self, users: int, candidates: int) -> Timers:
        return PairTimers(users, candidates, self.offsets) if len(self.offsets.serving) else Timers(users, candidates)

    def tensors(self) -> dict[str, Tensor]:
        offsets = {f"pairs.{name}": own for name, own in self.offsets._asdict().items()}
        return super().tensors() | offsets | {"setting": torch.tensor(self.setting)}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "StandardPolicy":
        offset_db, hysteresis_db, time_ms, coefficient = tensors["setting"].tolist()
        offsets = PairOffsets._make(tensors[f"pairs.{name}"] for name in PairOffsets._fields)
        return cls(
            A3Setting(offset_db, hysteresis_db, int(time_ms), int(coefficient)), float(tensors["step_s"]), offsets
        )
