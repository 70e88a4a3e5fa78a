"""A policy on learned values of being on a cell, after the decision and before the next move:

    Q(cell) = Σ tables of what is measured of it + Σ tables of (strongest cells, cell) + Σ tables of (square, heading, cell)

It hands over when another cell's Q is lower by more than the cost of a handover. Near that point Q is almost flat in the
RSRP, so a small error in Q would move the point by several dB. The tuned A3 rule's own lead over its margin is therefore
added, with the weight ``anchor``. In a place where training has never been, the policy is that rule.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseTable
from torchmemq.handover.kernels import KEYS
from torchmemq.handover.kernels.layout import MEASURED_TABLES
from torchmemq.handover.policies.base import A3Policy, CausalPolicy, Terms
from torchmemq.handover.policies.tables import Hashed, restored_tables, stored_tables
from torchmemq.handover.signs import Signs

STEPS_AT_ONCE = 2**15


def bins(values: Tensor, width: float, low: float, high: float) -> Tensor:
    return (values.nan_to_num(high).clamp(low, high) / width).round().long() - round(low / width)


def place_keys(position_m: Tensor, heading: Tensor, cell: Tensor, grids_m: Sequence[float]) -> Tensor:
    """``[grid, step, candidate]``."""
    return KEYS.place_keys(position_m, heading, cell, np.array(grids_m, float)).transpose(0, 1)


def all_keys(signs: Signs, grids_m: Sequence[float], *, pairs: bool) -> Iterator[Tensor]:
    """``[step, table, candidate]``, for some steps at a time."""
    parts = signs.cell, signs.rsrp_dbm, signs.age, signs.position_m, signs.before, signs.smoothed_dbm, signs.heading
    # Splitting takes longer than the keys of the few steps that a simulator asks about at once.
    is_long = len(signs.cell) > STEPS_AT_ONCE
    for block in zip(*(part.split(STEPS_AT_ONCE) for part in parts), strict=True) if is_long else [parts]:
        yield KEYS.all_keys(*block, np.array(grids_m, float), pairs)


def area_of(signs: Signs, grids_m: Sequence[float]) -> Tensor:
    """``[step, 1, 1]``: the coarsest square, or without one the strongest cell, as a negative number."""
    return KEYS.areas(signs.position_m, signs.cell, np.array(grids_m, float))


class ValuePolicy(CausalPolicy):
    kind = "handover"

    def __init__(
        self,
        tables: list[CoarseTable],
        grids_m: Sequence[float],
        visited: Tensor,
        handover_cost: float,
        a3: A3Policy,
        anchor: float,
    ) -> None:
        """``grids_m`` go from coarse to fine, and ``visited`` holds the sorted areas of training."""
        self.tables, self.grids_m, self.handover_cost, self.a3 = tables, grids_m, handover_cost, a3
        self.anchor, self.visited = anchor, visited
        self._pairs = len(tables) > MEASURED_TABLES + len(grids_m)
        self._pull = anchor / self.db_per_cost()
        self._margins = torch.tensor([float(a3.margin_db), handover_cost + self._pull * a3.margin_db])
        self._triggers = torch.tensor([a3.trigger_steps, 1])

    @cached_property
    def _hashed(self) -> tuple[Hashed, Hashed]:
        return Hashed(self.tables), Hashed([CoarseTable(self.visited, torch.ones_like(self.visited))])

    def q(self, signs: Signs) -> Tensor:
        """``[step, candidate]``. It means nothing where there is no candidate."""
        parts = list(map(self._hashed[0].sum, all_keys(signs, self.grids_m, pairs=self._pairs)))
        return torch.cat(parts) if parts[1:] else parts[0]

    def db_per_cost(self) -> float:
        """How many dB a unit of Q is worth where decisions fall: A3's margin is to its dB as a handover is to Q."""
        return self.a3.margin_db / self.handover_cost if self.handover_cost and self.a3.margin_db else 1.0

    def knows(self, signs: Signs) -> Tensor:
        """``[step, 1]``: 1 where training has been."""
        return self._hashed[1].sum(area_of(signs, self.grids_m))

    def terms(self, signs: Signs) -> Terms:
        rules = self.a3.score(signs), self._pull, self._margins, self._triggers
        return Terms(*KEYS.anchored(self.q(signs), self.knows(signs), *rules))

    def tensors(self) -> dict[str, Tensor]:
        tensors = stored_tables(self.tables)
        numbers = {"grids_m": self.grids_m, "handover_cost": [self.handover_cost], "anchor": [self.anchor]}
        tensors |= {name: torch.tensor(values, dtype=torch.float64) for name, values in numbers.items()}
        return tensors | {"visited": self.visited} | self.a3.tensors()

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "ValuePolicy":
        cost = float(tensors["handover_cost"])
        return cls(
            restored_tables(tensors),
            tensors["grids_m"].tolist(),
            tensors["visited"],
            cost,
            A3Policy.restore(tensors),
            float(tensors["anchor"]),
        )


def map_key(signs: Signs, side_m: float) -> Tensor:
    return place_keys(signs.position_m, signs.heading, signs.cell, [side_m])[0]


class MapPolicy(CausalPolicy):
    """A3 on RSRP less one table of dB, by square, heading and cell."""

    kind = "a3_map"

    def __init__(self, table: CoarseTable, side_m: float, a3: A3Policy) -> None:
        self.table, self.side_m, self.a3 = table, side_m, a3
        self._hashed = Hashed([table])

    def terms(self, signs: Signs) -> Terms:
        plain = self.a3.terms(signs)
        return plain._replace(score=plain.score - self._hashed.sum(map_key(signs, self.side_m)[:, None]))

    def tensors(self) -> dict[str, Tensor]:
        return self.table._asdict() | {"side_m": torch.tensor([self.side_m], dtype=torch.float64)} | self.a3.tensors()

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "MapPolicy":
        return cls(CoarseTable(tensors["keys"], tensors["values"]), float(tensors["side_m"]), A3Policy.restore(tensors))
