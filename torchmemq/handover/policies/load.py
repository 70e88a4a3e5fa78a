"""Handover when users share the cells: any rule's scores, less a price for each cell's announced load."""

from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseTable
from torchmemq.handover.costs import sinr_db, step_costs
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import LOAD
from torchmemq.handover.policies.base import A3Policy, CausalPolicy, HandoverPolicy, Shared, Terms
from torchmemq.handover.policies.tables import Hashed, restored_tables, stored_tables
from torchmemq.handover.policies.values import ValuePolicy, bins
from torchmemq.handover.signs import Signs

SINR_BINS_DB = (8.0, 1.0, 0.1)


def share(drives: Drives, terms: Terms, price: Tensor, leaders: bool) -> Shared:
    signs = drives.signs
    steps = drives.crowd.order, drives.tick, signs.user, signs.cell, signs.before
    return Shared(*LOAD.share(*steps, *terms, price.double(), drives.load_delay, leaders))


class LoadPolicy(HandoverPolicy):
    """``price[K]`` is taken off the score of a cell that would have K users. See ``share`` for what ``leaders`` do."""

    def __init__(self, alone: CausalPolicy, price: Tensor, leaders: bool) -> None:
        self.alone, self.price, self.leaders = alone, price, leaders
        self.kind = alone.kind

    def shared(self, drives: Drives) -> Shared:
        return share(drives, self.alone.terms(drives.signs), self.price, self.leaders)

    def plan(self, drives: Drives) -> Tensor:
        return self.shared(drives).slot

    def in_the_field(self) -> tuple[CausalPolicy, Tensor]:
        return self.alone, self.price

    def tensors(self) -> dict[str, Tensor]:
        return self.alone.tensors() | {"price": self.price, "leaders": torch.tensor(self.leaders)}


class RatePolicy(CausalPolicy):
    """Its score is the log of the rate that the filtered RSRPs would give, and its margin is in that unit."""

    kind = "rate"

    def __init__(self, rule: A3Policy, noise_dbm: float, isolation: float = 1.0) -> None:
        self.rule, self.noise_dbm, self.isolation = rule, noise_dbm, isolation

    def filter_weights(self) -> tuple[float, ...]:
        return self.rule.filter_weights()

    def terms(self, signs: Signs) -> Terms:
        plain = self.rule.terms(signs)
        return plain._replace(score=-step_costs("log_rate", plain.score, self.noise_dbm, self.isolation))

    def tensors(self) -> dict[str, Tensor]:
        radio = {"noise_dbm": self.noise_dbm, "isolation": self.isolation}
        return self.rule.tensors() | {name: torch.tensor(value, dtype=torch.float64) for name, value in radio.items()}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "RatePolicy":
        return cls(A3Policy.restore(tensors), float(tensors["noise_dbm"]), float(tensors.get("isolation", 1.0)))


def present_keys(signs: Signs, noise_dbm: float) -> list[Tensor]:
    """The measured SINR, from coarse to fine."""
    sinr = sinr_db(signs.rsrp_dbm, noise_dbm)
    return [bins(sinr, width_db, -60, 60) for width_db in SINR_BINS_DB]


class WithPresentCost(CausalPolicy):
    """Q(cell) = this step's cost, by SINR + the part of its usual price that is not announced + what will follow.

    The tables of measurements hold in any place, so it needs no help from A3, which is blind to load.
    """

    q: Callable[[Signs], Tensor]
    """What will follow."""
    present: list[CoarseTable]
    """The tables by SINR, and then that by cell."""
    noise_dbm: float
    margin: float

    @cached_property
    def _present(self) -> Hashed:
        return Hashed(self.present)

    def terms(self, signs: Signs) -> Terms:
        now = self._present.sum(torch.stack([*present_keys(signs, self.noise_dbm), signs.cell], dim=1))
        return Terms.of((-now - self.q(signs)).masked_fill(signs.cell < 0, -torch.inf), self.margin)

    def tensors(self) -> dict[str, Tensor]:
        numbers = {"noise_and_margin": torch.tensor([self.noise_dbm, self.margin], dtype=torch.float64)}
        return super().tensors() | stored_tables(self.present, "present.") | numbers


def stored_present(tensors: Mapping[str, Tensor]) -> tuple[list[CoarseTable], float, float]:
    noise_dbm, margin = tensors["noise_and_margin"].tolist()
    return restored_tables(tensors, "present."), noise_dbm, margin


class LoadValuePolicy(WithPresentCost, ValuePolicy):
    kind = "handover_load"

    def __init__(self, ahead: ValuePolicy, present: list[CoarseTable], noise_dbm: float, margin: float) -> None:
        super().__init__(ahead.tables, ahead.grids_m, ahead.visited, ahead.handover_cost, ahead.a3, 0.0)
        self.present, self.noise_dbm, self.margin = present, noise_dbm, margin

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "LoadValuePolicy":
        return cls(ValuePolicy.restore(tensors), *stored_present(tensors))
