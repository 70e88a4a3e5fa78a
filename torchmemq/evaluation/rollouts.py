"""Scores policies by running them, where nothing is known of the optimum."""

from dataclasses import replace

import torch

from torchmemq.envs.base import Environment
from torchmemq.evaluation.measures import Evaluator, Measure, missing
from torchmemq.policies.base import Policy

CONTINUING_STEPS = 200


class RolloutEvaluator(Evaluator):
    """The same episodes each time. With an ``exact`` evaluator, its measures come first."""

    def __init__(self, env: Environment, episodes: int, exact: Evaluator | None = None) -> None:
        self._env, self._exact = (
            type(env)(env.settings, replace(env.batch, streams=episodes, phase="evaluation")),
            exact,
        )
        # Policies read the training masks, and some masks are known only once their state has been seen.
        self._env.share_mask(env.action_mask)
        self._start = {name: value.clone() for name, value in self._env.state_dict().items() if name != "action_mask"}

    def best(self) -> dict[str, Measure]:
        return self._exact.best() if self._exact else {}

    def measure(self, policy: Policy) -> dict[str, Measure]:
        env = self._env
        env.load_state_dict(self._start | {"action_mask": env.action_mask})
        running = torch.ones(env.batch.runs, env.batch.streams, dtype=torch.bool)
        total, steps, episodic = torch.zeros_like(running, dtype=torch.float64), 0, False
        while running.any() and (episodic or steps < CONTINUING_STEPS):
            transition = env.advance(policy.act(env.observe()))
            total, steps = total + transition.cost.cpu().double().sum(-1) * running, steps + 1
            if transition.ended is not None:
                running, episodic = running & ~transition.ended.cpu(), True
        name = ("episode_" if episodic else "") + ("reward" if env.rewards else "cost")
        sampled = Measure(total.mean(-1) * (-1 if env.rewards else 1) / (1 if episodic else steps))
        unknown = dict.fromkeys(("ape", "aqd", "regret"), missing("the environment does not expose its model"))
        return (self._exact.measure(policy) if self._exact else unknown) | {name: sampled}
