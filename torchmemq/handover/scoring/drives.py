"""Scores handover policies on held-out drives. Each drive is a row, so that intervals are over drives."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmemq.handover.costs import OUTAGE_DB
from torchmemq.handover.drives import Drives, at_slot, paid
from torchmemq.handover.policies.base import EachRun, HandoverPolicy
from torchmemq.handover.problems.base import LogProblem
from torchmemq.handover.scoring.evidence import evidence_of
from torchmemq.handover.scoring.hindsight import HindsightPolicy
from torchmemq.handover.splits import Split
from torchmemq.runs.measures import Evaluator, Measure, Scoring, missing

FASTEST_M_S = 200.0
"""A longer move is a jump of the fix, or off the edge of a simulated map, and counts as no distance."""


class Ride(NamedTuple):
    """A policy on one run's test drives. Each is ``[step]``."""

    cell: Tensor
    slot: Tensor
    changed: Tensor
    paid: Tensor
    below_db: Tensor
    sinr_db: Tensor


def ride(policy: HandoverPolicy, split: Split) -> Ride:
    return ride_on(policy.plan(split.test), split.test)


def ride_on(slot: Tensor, drives: Drives) -> Ride:
    rsrp_dbm = drives.rsrp_dbm
    below_db = rsrp_dbm[:, 0] - at_slot(rsrp_dbm, slot)
    sinr = at_slot(drives.sinr_db(), slot)
    return Ride(
        at_slot(drives.cell, slot), slot, drives.handovers(slot), paid(drives, drives.cost, slot), below_db, sinr
    )


def ping_pongs(ride: Ride, split: Split, within_s: float) -> Tensor:
    """``[step]``: the handovers back to the cell that was left at most so long ago."""
    at, path = ride.changed.nonzero()[:, 0], split.test.signs.user
    back = (ride.cell[at[1:]] == ride.cell[at[:-1] - 1]) & (path[at[1:]] == path[at[:-1]])
    soon = at.diff() * split.test.step_s <= within_s + 1e-6
    return torch.zeros_like(ride.changed).index_put((at[1:],), back & soon)


def kilometres(split: Split) -> Tensor:
    """``[step]``."""
    metres = (split.test_position_m - split.test_position_m.roll(1, 0)).norm(dim=-1).nan_to_num()
    return metres * (~split.test.starts & (metres < FASTEST_M_S * max(1.0, split.test.step_s))) / 1000


class DriveEvaluator(Evaluator):
    def __init__(self, env: LogProblem, scoring: Scoring | None = None) -> None:
        self._settings, self._splits = env.settings, env.splits
        self._hindsight = [HindsightPolicy(*split.test.pricing) for split in env.splits]
        self._optimal = EachRun([*self._hindsight])
        self._drives = [split.test.drive.unique(return_inverse=True) for split in env.splits]
        self._last_slots, self._kept = list[Tensor](), dict[str, list[Tensor]]()
        self._best = self._rides(self._optimal)
        self._steps = self._summed(ride.cell >= 0 for ride in self._best)
        self._km = self._summed(map(kilometres, env.splits))
        self._least = self._cost(self._best)

    def _rides(self, policy: EachRun) -> list[Ride]:
        return list(map(ride, policy.policies, self._splits))

    def _summed(self, by_step: Iterable[Tensor]) -> Tensor:
        """``[drive]``, over the drives of all runs."""
        pairs = zip(self._drives, by_step, strict=True)
        return torch.cat([torch.bincount(drive, values.double()) for (_, drive), values in pairs])

    def _cost(self, rides: list[Ride]) -> Tensor:
        return self._summed(ride.paid + ride.changed * self._settings.handover_cost for ride in rides)

    def _regret_weight(self) -> Tensor:
        """A drive's least cost. One that could have cost nothing has no regret of its own, so it counts as a little."""
        return self._steps if self._settings.cost == "log_rate" else self._least.clamp(min=1e-6)

    def _regret(self, cost: Tensor) -> Tensor:
        """A share of a logarithm means nothing, so with ``log_rate`` it is the share by which the best rate is higher."""
        excess = (cost - self._least) / self._regret_weight()
        return excess.expm1() if self._settings.cost == "log_rate" else excess

    def parts(self, run_ids: tuple[int, ...]) -> list[dict[str, Any]]:
        named = [
            {"run": run, "drive": split.test.drive_names[drive]}
            for run, split, (drives, _) in zip(run_ids, self._splits, self._drives, strict=True)
            for drive in drives.tolist()
        ]
        weights = {"weight": self._steps, "weight/regret": self._regret_weight(), "weight/handovers_per_km": self._km}
        return [
            part | {name: float(f"{weight[place]:.8g}") for name, weight in weights.items()}
            for place, part in enumerate(named)
        ]

    def keep_as(self, rule: str) -> None:
        self._kept[rule] = self._last_slots

    def evidence(self, run_ids: tuple[int, ...]) -> dict[Any, Any]:
        if self._settings.shared:
            return {}
        return {
            run: evidence_of(split, {rule: slots[place] for rule, slots in self._kept.items()})
            for place, (run, split) in enumerate(zip(run_ids, self._splits, strict=True))
        }

    def best(self) -> dict[str, Measure]:
        return self.measure(self._optimal)

    def measure(self, policy: EachRun) -> dict[str, Measure]:
        rides = self._rides(policy)
        self._last_slots = [ride.slot.byte() for ride in rides]
        return self._measures(rides)

    def _measures(self, rides: list[Ride]) -> dict[str, Measure]:
        steps, settings = self._steps, self._settings
        cost, handovers = self._cost(rides), self._summed(ride.changed for ride in rides)
        returns = self._summed(
            ping_pongs(ride, split, settings.ping_pong_s) for ride, split in zip(rides, self._splits, strict=True)
        )
        differs = self._summed(ride.cell != best.cell for ride, best in zip(rides, self._best, strict=True))
        minutes, placed = steps * self._splits[0].test.step_s / 60, bool(self._km.any())
        return {
            "ape": Measure(differs / steps, "bound"),
            "regret": Measure(self._regret(cost), "bound"),
            "cost": Measure(cost / steps),
            "handovers_per_km": Measure(handovers / self._km.clamp(min=1e-3))
            if placed
            else missing("the logs have no positions"),
            "handovers_per_minute": Measure(handovers / minutes),
            "ping_pongs_per_minute": Measure(returns / minutes),
            "db_below_strongest": Measure(self._summed(ride.below_db for ride in rides) / steps),
            "outage_share": Measure(self._summed(ride.sinr_db < OUTAGE_DB for ride in rides) / steps),
            "rate_mean": Measure(self._summed((1 + 10 ** (ride.sinr_db / 10)).log2() for ride in rides) / steps),
        }
