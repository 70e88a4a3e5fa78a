"""The paper's loop: act, step, update. ``train`` runs it, and evaluates the policy between its slices."""

from torchmemq.compat import forwarded
from torchmemq.qlearning.algos.base import Learner
from torchmemq.qlearning.envs.base import Environment

__getattr__ = forwarded("runs.experiment", "runs.chunk", "compat.adapters.runs")


def train_steps(learner: Learner, env: Environment, start: int, stop: int) -> None:
    for step in range(start, stop):
        if learner.train_fused(env, step, stop):
            break
        action = learner.act(env.observe(), step)
        transition = env.advance(action)
        learner.update(transition, step)
