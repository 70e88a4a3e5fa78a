"""Scores policies by running them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings import registry
from torchmemq.qlearning.coordination.estimators import is_exact
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.evaluation.finite import FiniteEvaluator
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.measures import Evaluator, Measure, Scoring, missing

CONTINUING_STEPS = 200


class RolloutEvaluator(Evaluator):
    """The same episodes each time. A known model adds the exact measures, and else an oracle adds regret."""

    def __init__(
        self, env: Environment, scoring: Scoring, *, optimum: bool = True, exact: Evaluator | None = None
    ) -> None:
        """Without ``optimum``, neither is asked for, and only an ``exact`` evaluator adds measures."""
        self._env = type(env)(env.settings, replace(env.batch, streams=scoring.evaluation.episodes, phase="evaluation"))
        # Policies read the training masks, and some masks are known only once their state has been seen.
        self._env.share_mask(env.action_mask)
        self._start = {name: value.clone() for name, value in self._env.state_dict().items() if name != "action_mask"}
        self._exact = FiniteEvaluator(env, scoring) if optimum and env.model() is not None else exact
        self._why_no_model, self._make_estimator = env.why_no_model(), scoring.make_estimator
        oracle = registry.part(type(env), "oracle")
        self._optimal = self._run(oracle(self._env, scoring.gamma)) if optimum and oracle else None

    def _run(self, policy: Policy, *, estimating: bool = False) -> tuple[str, Tensor]:
        """The name of what is summed, and its mean ``[run]`` in the problem's own sign."""
        env = self._env
        env.load_state_dict(self._start | {"action_mask": env.action_mask})
        estimator: Any = self._make_estimator(env) if estimating else None
        running = torch.ones(env.batch.runs, env.batch.streams, dtype=torch.bool)
        total, steps, episodic = torch.zeros_like(running, dtype=torch.float64), 0, False
        while running.any() and (episodic or steps < CONTINUING_STEPS):
            seen = env.observe()
            if is_exact(estimator):
                transition = env.advance(policy.act(seen))
            else:
                transition = env.advance(policy.act(seen, estimator.checked_state(seen, steps, env.spaces.states)))
                # As in training, it is also shown where a step led before any reset.
                estimator.checked_state(transition.next, steps + 1, env.spaces.states)
            total, steps = total + transition.cost.cpu().double().sum(-1) * running, steps + 1
            if transition.ended is not None:
                running, episodic = running & ~transition.ended.cpu(), True
        name = ("episode_" if episodic else "") + ("reward" if env.rewards else "cost")
        return name, total.mean(-1) * (-1 if env.rewards else 1) / (1 if episodic else steps)

    def close(self) -> None:
        self._env.close()

    def best(self) -> dict[str, Measure]:
        sampled = {self._optimal[0]: Measure(self._optimal[1], "estimated")} if self._optimal else {}
        return (self._exact.best() if self._exact else {}) | sampled

    def measure(self, policy: Policy) -> dict[str, Measure]:
        name, own = self._run(policy, estimating=True)
        measures = dict.fromkeys(("ape", "aqd", "regret"), missing(self._why_no_model))
        if self._optimal and (best := self._optimal[1]).all():
            measures["regret"] = Measure((best - own if self._env.rewards else own - best) / best.abs(), "estimated")
        return (self._exact.measure(policy) if self._exact else measures) | {name: Measure(own)}
