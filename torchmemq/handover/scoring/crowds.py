"""Scores policies for users who share the cells. A row is one held-out drive: all the users who were out together."""

import torch
from torch import Tensor

from torchmemq.handover.policies.base import EachRun
from torchmemq.handover.problems.base import LogProblem
from torchmemq.handover.scoring.drives import DriveEvaluator, Ride, ping_pongs, ride_on
from torchmemq.handover.splits import Split
from torchmemq.runs.measures import PLAN, Evaluator, Kind, Measure, Scoring


def swings(ride: Ride, split: Split, within_s: float) -> Tensor:
    """``[step]``: the ping-pongs in which another user went and came back between the same cells at the same ticks."""
    assert split.test.tick is not None
    back, at = ping_pongs(ride, split, within_s), ride.changed.nonzero()[:, 0]
    went, came = at.roll(1)[back[at]], at[back[at]]
    moves = torch.stack([split.test.tick[went], split.test.tick[came], ride.cell[went], ride.cell[came]], dim=-1)
    _, which, users = moves.unique(dim=0, return_inverse=True, return_counts=True)
    return torch.zeros_like(back).index_put((came,), users[which] > 1)


def _messages(ride: Ride, asked: Tensor | None, split: Split) -> Tensor:
    """``[step]``: a user's, with an equal part of those of its cell.

    A cell that has users announces its load in each step. A request has an answer, and a handover is told to the new cell.
    """
    if asked is None:
        return ride.changed
    return 2 * asked + ride.changed + 1 / split.test.crowd.loads_of(ride.slot)


class CrowdEvaluator(DriveEvaluator):
    def __init__(self, env: LogProblem, scoring: Scoring | None = None) -> None:
        super().__init__(env, scoring)
        brackets = [oracle.bracket(split.test) for oracle, split in zip(self._hindsight, self._splits, strict=True)]
        self._bound = torch.cat([bracket.bound for bracket in brackets]) / self._steps
        self._kind: Kind = "exact" if all(bracket.exact for bracket in brackets) else "bound"

    def best(self) -> dict[str, Measure]:
        return self.measure(self._optimal) if self._kind == "exact" else {"cost": Measure(self._bound, "bound")}

    def references(self) -> dict[str, dict[str, Measure]]:
        return {} if self._kind == "exact" else {PLAN: self.measure(self._optimal)}

    def measure(self, policy: EachRun) -> dict[str, Measure]:
        rides, asked, messages, swung = [], [], [], []
        for of_run, split in zip(policy.policies, self._splits, strict=True):
            slot, requests = of_run.shared(split.test)
            rides.append(ride := ride_on(slot, split.test))
            asked.append(torch.zeros_like(slot) if requests is None else requests)
            messages.append(_messages(ride, requests, split))
            swung.append(swings(ride, split, self._settings.ping_pong_s))
        steps, measures = self._steps, self._measures(rides)
        minutes = steps * self._splits[0].test.step_s / 60
        ticks = torch.tensor(
            [len(tick.unique()) for tick in self._by_drive([split.test.tick for split in self._splits])]
        )
        cost, rates = self._cost(rides) / steps, [(-ride.paid).exp() for ride in rides]
        fifth_percentiles = [rate.kthvalue(1 + len(rate) // 20).values for rate in self._by_drive(rates)]
        return measures | {
            "ape": measures["ape"]._replace(kind=self._kind),
            "regret": Measure((cost - self._bound).expm1(), self._kind),
            "cost_above_plan": Measure(cost - self._least / steps),
            "rate_mean": Measure(self._summed(rates) / steps),
            "rate_geometric_mean": Measure((-self._summed(ride.paid for ride in rides) / steps).exp()),
            "rate_p5": Measure(torch.stack(fifth_percentiles)),
            "swings_per_minute": Measure(self._summed(swung) / minutes),
            "coordinated_share": Measure(self._summed(asked) / steps),
            "messages_per_step": Measure(self._summed(messages) / ticks),
        }

    def _by_drive(self, by_step: list) -> list[Tensor]:
        return [
            part
            for (_, drive), values in zip(self._drives, by_step, strict=True)
            for part in values[drive.argsort(stable=True)].split(drive.bincount().tolist())
        ]


def evaluator(env: LogProblem, scoring: Scoring | None = None) -> Evaluator:
    return (CrowdEvaluator if env.settings.shared else DriveEvaluator)(env, scoring)
