"""Scores policies for users who share the cells. A row is one held-out drive: all the users who were out together."""

from typing import cast

import torch
from torch import Tensor

from torchmemq.envs.logs.problem import LogProblem, Split
from torchmemq.evaluation.drives import DriveEvaluator, Ride, ping_pongs
from torchmemq.evaluation.measures import PLAN, Evaluator, Kind, Measure, Scoring
from torchmemq.oracles.hindsight import HindsightPolicy
from torchmemq.policies.base import Policy
from torchmemq.policies.handover import EachRun, HandoverPolicy
from torchmemq.policies.load import LoadPolicy


def swings(own: Ride, split: Split, within_s: float) -> Tensor:
    """``[step]``: the ping-pongs in which another user went and came back between the same cells at the same ticks."""
    assert split.test.tick is not None
    back, at = ping_pongs(own, split, within_s), own.changed.nonzero()[:, 0]
    went, came = at.roll(1)[back[at]], at[back[at]]
    moves = torch.stack([split.test.tick[went], split.test.tick[came], own.cell[went], own.cell[came]], dim=-1)
    _, which, users = moves.unique(dim=0, return_inverse=True, return_counts=True)
    return torch.zeros_like(back).index_put((came,), users[which] > 1)


def _talk(policy: HandoverPolicy, own: Ride, split: Split) -> tuple[Tensor, Tensor]:
    """``[step]``: whether its user asked a leader, and its messages, with an equal part of those of its cell.

    A cell that has users announces its load in each step. A request has an answer, and a handover is told to the new cell.
    """
    if not isinstance(policy, LoadPolicy):
        return torch.zeros_like(own.changed), own.changed
    asked = policy.shared(split.test).asked
    return asked, 2 * asked + own.changed + 1 / split.test.crowd.loads_of(own.slot)


class CrowdEvaluator(DriveEvaluator):
    def __init__(self, env: LogProblem, scoring: Scoring) -> None:
        super().__init__(env, scoring)
        oracles = zip(self._optimal.policies, self._splits, strict=True)
        brackets = [cast(HindsightPolicy, own).bracket(split.test) for own, split in oracles]
        self._bound = torch.cat([own.bound for own in brackets]) / self._steps
        self._kind: Kind = "exact" if all(own.exact for own in brackets) else "bound"

    def _regret_weight(self) -> Tensor:
        return self._steps

    def best(self) -> dict[str, Measure]:
        return self.measure(self._optimal) if self._kind == "exact" else {"cost": Measure(self._bound, "bound")}

    def references(self) -> dict[str, dict[str, Measure]]:
        return {} if self._kind == "exact" else {PLAN: self.measure(self._optimal)}

    def measure(self, policy: Policy) -> dict[str, Measure]:
        rides, steps, step_s = self._rides(policy), self._steps, self._splits[0].test.step_s
        measures, runs = self._measures(rides), list(zip(rides, self._splits, strict=True))
        cost, rates = self._cost(rides) / steps, [(-own.paid).exp() for own in rides]
        asked, messages = zip(
            *(_talk(own, *run) for own, run in zip(cast(EachRun, policy).policies, runs, strict=True)), strict=True
        )
        ticks = torch.tensor([len(own.unique()) for own in self._by_drive([split.test.tick for split in self._splits])])
        swung = self._summed(swings(*run, self._env.settings.ping_pong_s) for run in runs)
        return measures | {
            "ape": measures["ape"]._replace(kind=self._kind),
            "regret": Measure((cost - self._bound).expm1(), self._kind),
            "cost_above_plan": Measure(cost - self._least / steps),
            "rate_mean": Measure(self._summed(rates) / steps),
            "rate_geometric_mean": Measure((-self._summed(own.paid for own in rides) / steps).exp()),
            "rate_p5": Measure(torch.stack([own.kthvalue(1 + len(own) // 20).values for own in self._by_drive(rates)])),
            "swings_per_minute": Measure(swung / (steps * step_s / 60)),
            "coordinated_share": Measure(self._summed(asked) / steps),
            "messages_per_step": Measure(self._summed(messages) / ticks),
        }

    def _by_drive(self, by_step: list) -> list[Tensor]:
        pairs = zip(self._drives, by_step, strict=True)
        return [
            part
            for (_, drive), own in pairs
            for part in own[drive.argsort(stable=True)].split(drive.bincount().tolist())
        ]


def evaluator(env: LogProblem, scoring: Scoring) -> Evaluator:
    return (CrowdEvaluator if env.settings.shared else DriveEvaluator)(env, scoring)
