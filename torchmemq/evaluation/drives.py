"""Scores handover policies on held-out drives. Each drive is a row, so that intervals are over drives."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmemq.envs.logs.costs import OUTAGE_DB, sinr_db
from torchmemq.envs.logs.problem import LogProblem, Split, paid
from torchmemq.evaluation.measures import Evaluator, Measure, Scoring, missing
from torchmemq.oracles.hindsight import optimal_policy
from torchmemq.policies.base import Policy
from torchmemq.policies.handover import EachRun, HandoverPolicy
from torchmemq.settings.errors import InputError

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
    drives = split.test
    slot, rsrp = policy.plan(drives), drives.rsrp_dbm
    tables = drives.cell, rsrp[:, :1] - rsrp, sinr_db(rsrp, split.noise_dbm)
    cell, *rest = (table.gather(1, slot[:, None])[:, 0] for table in tables)
    return Ride(cell, slot, drives.handovers(slot), paid(drives, split.test_cost, slot), *rest)


def ping_pongs(own: Ride, split: Split, within_s: float) -> Tensor:
    """``[step]``: the handovers back to the cell that was left at most so long ago."""
    at, path = own.changed.nonzero()[:, 0], split.test.signs.user
    back = (own.cell[at[1:]] == own.cell[at[:-1] - 1]) & (path[at[1:]] == path[at[:-1]])
    return torch.zeros_like(own.changed).index_put((at[1:],), back & (at.diff() * split.test.step_s <= within_s + 1e-6))


def kilometres(split: Split) -> Tensor:
    """``[step]``."""
    metres = (split.test_position_m - split.test_position_m.roll(1, 0)).norm(dim=-1).nan_to_num()
    return metres * (~split.test.starts & (metres < FASTEST_M_S * max(1.0, split.test.step_s))) / 1000


class DriveEvaluator(Evaluator):
    def __init__(self, env: LogProblem, scoring: Scoring) -> None:
        self._env, self._splits, self._optimal = env, env.splits, optimal_policy(env, scoring.gamma)
        self._drives = [split.test.drive.unique(return_inverse=True) for split in env.splits]
        self._best = self._rides(self._optimal)
        self._steps, self._km = (
            self._summed([own.cell >= 0 for own in self._best]),
            self._summed(map(kilometres, env.splits)),
        )
        self._least = self._cost(self._best)

    def _rides(self, policy: Policy) -> list[Ride]:
        if not isinstance(policy, EachRun):
            raise InputError("A function of numbered states cannot be scored on logs. Use a network, or an MDP.")
        return [ride(own, split) for own, split in zip(policy.policies, self._splits, strict=True)]

    def _summed(self, by_step: Any) -> Tensor:
        """``[drive]``, over the drives of all runs."""
        pairs = zip(self._drives, by_step, strict=True)
        return torch.cat([torch.bincount(drive, own.double()) for (_, drive), own in pairs])

    def _cost(self, rides: list[Ride]) -> Tensor:
        return self._summed(own.paid + own.changed * self._env.settings.handover_cost for own in rides)

    def _regret_weight(self) -> Tensor:
        """A drive's least cost. One that could have cost nothing has no regret of its own, so it counts as a little."""
        return self._least.clamp(min=1e-6)

    def parts(self, run_ids: tuple[int, ...]) -> list[dict[str, Any]]:
        named = [
            {"run": run, "drive": split.test.drive_names[drive]}
            for run, split, (drives, _) in zip(run_ids, self._splits, self._drives, strict=True)
            for drive in drives.tolist()
        ]
        weights = {"weight": self._steps, "weight/regret": self._regret_weight(), "weight/handovers_per_km": self._km}
        return [
            own | {name: float(f"{weight[place]:.8g}") for name, weight in weights.items()}
            for place, own in enumerate(named)
        ]

    def best(self) -> dict[str, Measure]:
        return self.measure(self._optimal)

    def measure(self, policy: Policy) -> dict[str, Measure]:
        return self._measures(self._rides(policy))

    def _measures(self, rides: list[Ride]) -> dict[str, Measure]:
        steps, settings = self._steps, self._env.settings
        cost, handovers = self._cost(rides), self._summed(own.changed for own in rides)
        returns = self._summed(
            ping_pongs(own, split, settings.ping_pong_s) for own, split in zip(rides, self._splits, strict=True)
        )
        differs = self._summed(own.cell != best.cell for own, best in zip(rides, self._best, strict=True))
        minutes, placed = steps * self._splits[0].test.step_s / 60, bool(self._km.any())
        return {
            "ape": Measure(differs / steps, "bound"),
            "regret": Measure((cost - self._least) / self._regret_weight(), "bound"),
            "cost": Measure(cost / steps),
            "handovers_per_km": Measure(handovers / self._km.clamp(min=1e-3))
            if placed
            else missing("the logs have no positions"),
            "handovers_per_minute": Measure(handovers / minutes),
            "ping_pongs_per_minute": Measure(returns / minutes),
            "db_below_strongest": Measure(self._summed(own.below_db for own in rides) / steps),
            "outage_share": Measure(self._summed(own.sinr_db < OUTAGE_DB for own in rides) / steps),
            "rate_mean": Measure(self._summed((1 + 10 ** (own.sinr_db / 10)).log2() for own in rides) / steps),
        }
