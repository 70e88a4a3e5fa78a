"""Scores policies by running them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.settings import registry
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.estimation.lossy import reached_by
from torchmemq.qlearning.estimation.reported import is_exact
from torchmemq.qlearning.evaluation.finite import FiniteEvaluator, JointEvaluator, restored
from torchmemq.qlearning.oracles.joint import optimal_joint_policy
from torchmemq.qlearning.policies.base import Policy, act_on_orders
from torchmemq.runs.measures import Evaluator, MakeEstimator, Measure, Scoring, missing

CONTINUING_STEPS = 200
DEADLOCK_STEPS = 10
"""Several agents are deadlocked if their episode is cut short after so many steps in which no state changed."""
_COSTS_AT_ONCE = 2**18


class Rollout(NamedTuple):
    """Means ``[run]``. That of the measure ``name`` is in the problem's own sign."""

    name: str
    mean: Tensor
    coordinated_share: Tensor
    hit_rate: Tensor | None
    on_true_states: bool
    deadlock_share: Tensor | None = None
    terminated_share: Tensor | None = None


class _Total:
    """A running total of costs ``[run, stream, agent]``, in float64. They go to the CPU many steps at a time."""

    def __init__(self) -> None:
        self._sums: list[Tensor] = []
        self._costs: list[Tensor] = []

    def add(self, cost: Tensor) -> None:
        self._costs.append(cost)
        if len(self._costs) * cost.numel() >= _COSTS_AT_ONCE:
            self.by_stream()

    def by_stream(self) -> Tensor:
        if self._costs:
            by_step = torch.stack(self._costs).cpu().double().sum(-1)
            self._sums, self._costs = [torch.cat([*self._sums, by_step]).cumsum(0)[-1:]], []
        return self._sums[0][0]


class RolloutEvaluator(Evaluator):
    """The same episodes each time. A known model adds the exact measures, and else an oracle adds regret."""

    def __init__(
        self, env: Environment, scoring: Scoring, *, optimum: bool = True, exact: Evaluator | None = None
    ) -> None:
        """Set up the rollouts. Without ``optimum``, only an ``exact`` evaluator adds measures."""
        self._env = type(env)(env.settings, replace(env.batch, streams=scoring.evaluation.episodes, phase="evaluation"))
        # Policies read the training masks, and some masks are known only once their state has been seen.
        with restored(env.action_mask):
            self._env.share_mask(env.action_mask)
        self._start = {name: value.clone() for name, value in self._env.state_dict().items() if name != "action_mask"}
        self._exact = FiniteEvaluator(env, scoring) if optimum and env.model() is not None else exact
        oracle = registry.part(type(env), "oracle")
        if optimum and (joint := env.joint_model()) is not None:
            self._exact, oracle = JointEvaluator(env, scoring, joint), oracle or optimal_joint_policy
        self._why_no_model, self._make_estimator = env.why_no_model(), scoring.make_estimator
        self._optimal = self.rollout(oracle(self._env, scoring.gamma)) if optimum and oracle else None

    def rollout(self, policy: Policy, make_estimator: MakeEstimator = lambda env: None) -> Rollout:
        with restored(self._env.action_mask):
            return self._play(policy, make_estimator)

    def _play(self, policy: Policy, make_estimator: MakeEstimator) -> Rollout:
        env = self._env
        env.load_state_dict(self._start | {"action_mask": env.action_mask})
        estimator = make_estimator(env)
        running = torch.ones(env.batch.runs, env.batch.streams, dtype=torch.bool, device=env.batch.device)
        total, steps, episodic = _Total(), 0, False
        seen_in, coordinated, answered, unchanged = (torch.zeros_like(running, dtype=torch.long) for _ in range(4))
        has_table = may_deadlock = may_terminate = False
        has_terminated = torch.zeros_like(running)
        while running.any() if episodic else steps < CONTINUING_STEPS:
            seen = believed = env.observe()
            if is_exact(estimator):
                transition = env.advance(policy.act(seen))
            else:
                believed = seen._replace(state=estimator.checked_state(seen, steps, env.spaces.states))
                transition = env.advance(act_on_orders(policy, seen, believed.state, reached_by(estimator)))
                # As in training, it is also shown where a step led before any reset.
                estimator.checked_state(transition.next, steps + 1, env.spaces.states)
            if env.spaces.agents > 1:
                asks = seen.coordinated & running
                seen_in += running
                coordinated += asks
                if (hits := policy.joint_hits(believed)) is not None:
                    answered, has_table = answered + orders_that_arrive(hits & asks, reached_by(estimator)), True
                if may_deadlock := transition.terminated is not None and env.spaces.states > 1:
                    is_there = seen.state != env.absent_state
                    is_stuck = ((transition.next_state == seen.state) | ~is_there).all(-1) & (is_there.sum(-1) > 1)
                    unchanged = ((unchanged + 1) * is_stuck).where(running, unchanged)
            if env.spaces.agents == 1 and transition.terminated is not None:
                has_terminated, may_terminate = has_terminated | (transition.terminated[..., 0] & running), True
            total.add(transition.cost * running[..., None])
            steps += 1
            if transition.ended is not None:
                running, episodic = running & ~transition.ended, True
        name = ("episode_" if episodic else "") + ("reward" if env.rewards else "cost")
        mean = total.by_stream().mean(-1) * (-1 if env.rewards else 1) / (1 if episodic else steps)
        seen_in, coordinated, answered = torch.stack([seen_in, coordinated, answered]).cpu().double().sum(-1)
        return Rollout(
            name,
            mean,
            coordinated / seen_in,
            answered / coordinated.clamp(min=1) if has_table else None,
            is_exact(estimator),
            (unchanged >= DEADLOCK_STEPS).cpu().double().mean(-1) if may_deadlock else None,
            has_terminated.cpu().double().mean(-1) if may_terminate else None,
        )

    def close(self) -> None:
        self._env.close()

    def best(self) -> dict[str, Measure]:
        sampled = {self._optimal.name: Measure(self._optimal.mean, "estimated")} if self._optimal else {}
        return (self._exact.best() if self._exact else {}) | sampled

    def measure(self, policy: Policy) -> dict[str, Measure]:
        return self._measures(policy, self._make_estimator)

    def measure_alone(self, policy: Policy) -> dict[str, Measure]:
        """Score a rule that does not go through the learner's estimator."""
        return self._measures(policy, lambda env: None)

    def _measures(self, policy: Policy, make_estimator: MakeEstimator) -> dict[str, Measure]:
        rollout = self.rollout(policy, make_estimator)
        is_random = policy.remembers and self._env.spaces.agents > 1
        if self._exact and rollout.on_true_states and not is_random:
            return self._exact.measure(policy) | self._sampled(rollout)
        reason = "its actions do not follow from the true state alone" if self._exact else self._why_no_model
        measures = dict.fromkeys(("ape", "aqd", "regret"), missing(reason))
        if self._optimal and (best := self._optimal.mean).all():
            excess = best - rollout.mean if self._env.rewards else rollout.mean - best
            measures["regret"] = Measure(excess / best.abs(), "estimated")
        return measures | self._sampled(rollout)

    def _sampled(self, rollout: Rollout) -> dict[str, Measure]:
        measures = {rollout.name: Measure(rollout.mean)}
        if self._env.spaces.agents > 1:
            measures |= leader_measures(rollout.coordinated_share, rollout.hit_rate)
        if rollout.deadlock_share is not None:
            measures["deadlock_share"] = Measure(rollout.deadlock_share)
        if rollout.terminated_share is not None:
            measures["terminated_share"] = Measure(rollout.terminated_share)
        return measures


def orders_that_arrive(hits: Tensor, reached: Tensor | None) -> Tensor:
    """Return the share of the agents that get an order, from where the leader has one and whom its messages reach."""
    return hits.float() if reached is None else hits * reached.to(hits.device).float().mean(-1)


def leader_measures(coordinated_share: Tensor, hit_rate: Tensor | None) -> dict[str, Measure]:
    hits = missing("the policy has no joint table") if hit_rate is None else Measure(hit_rate)
    return {"coordinated_share": Measure(coordinated_share), "joint_hit_rate": hits}
