"""One of each part that MEMQ lets you replace. docs/own-parts.md shows how to name them."""

import torch
from torch import Tensor

import torchmemq


class SameStep(torchmemq.Cousin):
    """An action moves every state as it moved those that it was tried in, and costs its mean cost."""

    def fit(self, samples: torchmemq.Samples) -> None:
        self.samples = samples

    def predict(self, state: Tensor, action: Tensor) -> torchmemq.Prediction:
        seen = self.samples
        count = seen.count * (seen.action == action[:, None]) + 1e-9
        chance = count / count.sum(-1, keepdim=True)
        moved = (state[:, None] + seen.next_state - seen.state).clamp(0, seen.states - 1)
        return torchmemq.Prediction(chance @ seen.cost, moved.where(seen.next_state >= 0, -1), chance)


class Softmin(torchmemq.Weighting):
    """A table's weight falls exponentially with its mean distance from the real one."""

    def weights(self, q: Tensor, state: Tensor, tau: float) -> Tensor:
        distance = (q - q[:, :1]).abs().mean(0)
        return (-distance / tau).softmax(0)


class LossyLink(torchmemq.Estimator):
    """Each report is lost with some chance, and the leader then holds the last one that came."""

    saved = ("held",)

    def __init__(self, env: torchmemq.EnvironmentView, loss: float = 0.5) -> None:
        self.draws, self.loss = env.batch.generator("lost reports"), loss
        self.held = torch.zeros(env.batch.runs, env.batch.streams, env.spaces.agents, dtype=torch.long)

    def joint_state(self, observation: torchmemq.Observation, step: int) -> Tensor:
        lost = self.draws.uniform(step, *self.held.shape[1:]) < self.loss
        self.held = torch.where(lost, self.held.to(lost.device), observation.state)
        return self.held


class StatelessLeader(torchmemq.Leader):
    """Keeps the mean target of each joint action, whatever the state. It suits a few agents in a repeated game."""

    saved = ("total", "count")

    def __init__(self, env: torchmemq.EnvironmentView) -> None:
        choices = torch.arange(env.spaces.actions, device=env.batch.device)
        self.joint_actions = torch.cartesian_prod(*[choices] * env.spaces.agents)
        self.total = torch.zeros(env.batch.runs, len(self.joint_actions), device=env.batch.device)
        self.count = torch.zeros_like(self.total)

    def decide(self, state: Tensor, coordinated: Tensor, local: torchmemq.LocalValues) -> torchmemq.JointDecision:
        mean = (self.total / self.count).where(self.count > 0, torch.inf)
        value, best = mean[:, None].expand(-1, state.shape[1], -1).min(-1)
        return torchmemq.JointDecision(self.joint_actions[best], value, given=coordinated & value.isfinite())

    def learn(self, report: torchmemq.Report, step: int) -> None:
        taken = (report.action[:, :, None] == self.joint_actions).all(-1) & report.coordinated[..., None]
        self.total += (taken * report.target[..., None]).sum(1)
        self.count += taken.sum(1)
