"""A policy on learned values of being on a cell, after the decision and before the next move:

    Q(cell) = Σ tables of what is measured of it + Σ tables of (strongest cells, cell) + Σ tables of (square, heading, cell)

It hands over when another cell's Q is lower by more than the cost of a handover. Near that point Q is almost flat in the
RSRP, so a small error in Q would move the point by several dB. The tuned A3 rule's own lead over its margin is therefore
added, with the weight ``anchor``. In a place where training has never been, the policy is that rule.
"""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchmemq.envs.logs.drives import Signs
from torchmemq.policies.handover import A3Policy, CausalPolicy, Terms
from torchmemq.tables.coarse import CoarseTable, read_all, restored_tables, square, stored_tables

CELLS, HEADINGS = 2**18, 8
"""Room in a key."""
NOWHERE = -1
"""The key of a step that a table cannot place. Its value is 0."""
MEASURED_TABLES, PAIR_TABLES = 9, 2


def bins(values: Tensor, width: float, low: float, high: float) -> Tensor:
    return (values.nan_to_num(high).clamp(low, high) / width).round().long() - round(low / width)


def measured_keys(signs: Signs) -> Iterator[Tensor]:
    """``[step, candidate]`` for each table that knows nothing of where the user is or which cell it hears."""
    rsrp, gap = signs.rsrp_dbm, signs.rsrp_dbm[:, :1] - signs.rsrp_dbm
    # Filters 1 and 3 remember about 2 and 7 steps.
    quick, slow = signs.smoothed_dbm[..., 1], signs.smoothed_dbm[..., 3]
    yield bins(gap, 4, 0, 100)
    yield bins(gap, 0.5, 0, 100)
    yield bins(quick.amax(-1, keepdim=True) - quick, 1, 0, 30)
    yield bins(slow.amax(-1, keepdim=True) - slow, 1, 0, 30)
    yield bins(rsrp - slow, 1, -10, 10)
    yield bins(gap, 3, 0, 15) * 8 + signs.age.clamp(max=3) * 2 + (signs.before < 0)
    yield bins(gap, 3, 0, 15) * 64 + bins(rsrp[:, :1], 5, -140, -40)
    for other in (1, 2):
        lead = rsrp[:, :1] - rsrp[:, min(other, rsrp.shape[1] - 1), None]
        yield bins(gap, 2, 0, 20) * 16 + bins(lead, 2, 0, 20)


def pair_keys(signs: Signs) -> Iterator[Tensor]:
    """The strongest cell, and then the strongest two, stand in for the place."""
    two = signs.cell.gather(1, signs.smoothed_dbm[..., 1].argsort(descending=True, stable=True)[:, :2]) + 1
    yield two[:, :1] * CELLS + signs.cell
    yield (two[:, :1] * CELLS + two[:, 1:]) * CELLS + signs.cell


def place_keys(position_m: Tensor, heading: Tensor, cell: Tensor, grids_m: Sequence[float]) -> Iterator[Tensor]:
    """Headings count in quarters, which every other grid turns by an eighth, so that no street lies on all their edges."""
    lost = position_m.isnan().any(-1, keepdim=True)
    for n, side_m in enumerate(grids_m):
        quarter = torch.where(heading == 8, 4, (heading + n % 2) // 2 % 4)
        key = (square(position_m.nan_to_num(), side_m) * HEADINGS + quarter)[:, None] * CELLS + cell
        yield key.masked_fill(lost, NOWHERE)


def all_keys(signs: Signs, grids_m: Sequence[float], *, pairs: bool) -> Iterator[Tensor]:
    yield from measured_keys(signs)
    yield from pair_keys(signs) if pairs else ()
    yield from place_keys(signs.position_m, signs.heading, signs.cell, grids_m)


def area_of(signs: Signs, grids_m: Sequence[float]) -> Tensor:
    """``[step]``: the coarsest square, or without one the strongest cell, as a negative number."""
    by_cell = -1 - signs.cell[:, 0]
    if not grids_m:
        return by_cell
    return torch.where(signs.position_m.isnan().any(-1), by_cell, square(signs.position_m.nan_to_num(), grids_m[0]))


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
        self._visited = CoarseTable(visited, torch.ones_like(visited))

    def q(self, signs: Signs) -> Tensor:
        """``[step, candidate]``, ∞ where there is none."""
        keys = all_keys(signs, self.grids_m, pairs=len(self.tables) > MEASURED_TABLES + len(self.grids_m))
        return read_all(self.tables, keys).masked_fill(signs.cell < 0, torch.inf)

    def db_per_cost(self) -> float:
        """How many dB a unit of Q is worth where decisions fall: A3's margin is to its dB as a handover is to Q."""
        return self.a3.margin_db / self.handover_cost if self.handover_cost and self.a3.margin_db else 1.0

    def knows(self, signs: Signs) -> Tensor:
        return self._visited.read(area_of(signs, self.grids_m)) > 0

    def terms(self, signs: Signs) -> Terms:
        known, (score, margin, trigger), pull = (
            self.knows(signs),
            self.a3.terms(signs),
            self.anchor / self.db_per_cost(),
        )
        value = (score - score[:, :1]).masked_fill(signs.cell < 0, 0) * pull - self.q(signs)
        learned = Terms.of(value, self.handover_cost + pull * self.a3.margin_db)
        return Terms(
            torch.where(known[:, None], learned.score, score),
            torch.where(known, learned.margin, margin),
            torch.where(known, learned.trigger, trigger),
        )

    def export(self, run: int) -> dict[str, Tensor]:
        tensors = stored_tables(self.tables)
        numbers = {"grids_m": self.grids_m, "handover_cost": [self.handover_cost], "anchor": [self.anchor]}
        tensors |= {name: torch.tensor(own, dtype=torch.float64) for name, own in numbers.items()}
        return tensors | {"visited": self.visited} | self.a3.export(run)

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
    return next(place_keys(signs.position_m, signs.heading, signs.cell, [side_m]))


class MapPolicy(CausalPolicy):
    """A3 on RSRP less one table of dB, by square, heading and cell."""

    kind = "a3_map"

    def __init__(self, table: CoarseTable, side_m: float, a3: A3Policy) -> None:
        self.table, self.side_m, self.a3 = table, side_m, a3

    def terms(self, signs: Signs) -> Terms:
        plain = self.a3.terms(signs)
        return plain._replace(score=plain.score - self.table.read(map_key(signs, self.side_m)))

    def export(self, run: int) -> dict[str, Tensor]:
        return self.table._asdict() | {"side_m": torch.tensor([self.side_m], dtype=torch.float64)} | self.a3.export(run)

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "MapPolicy":
        return cls(CoarseTable(tensors["keys"], tensors["values"]), float(tensors["side_m"]), A3Policy.restore(tensors))
