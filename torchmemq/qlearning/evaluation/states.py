"""The joint states that policies are scored on, and what the leader would believe in them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.estimation.base import Estimator
from torchmemq.qlearning.estimation.bayesian import Bayesian
from torchmemq.qlearning.estimation.lossy import Links, reached_by
from torchmemq.qlearning.estimation.reported import is_exact
from torchmemq.qlearning.policies.base import Policy, act_on_orders
from torchmemq.runs.measures import MakeEstimator


class Sample(NamedTuple):
    observation: Observation
    estimate: Tensor | None = None
    """The joint states as the leader estimates them, if it has to."""
    error_m: Tensor | None = None
    """``[run, state]``: the distances between true and estimated positions, summed over the TXs."""

    @property
    def reached(self) -> Tensor | None:
        """Return ``[run, state, agent]``: whom the leader's order reaches, if it can be lost."""
        return getattr(self, "_reached", None)

    def reaching(self, reached: Tensor | None) -> "Sample":
        sample = _OverLinks(*self)
        sample._reached = reached
        return sample

    def act(self, policy: Policy) -> Tensor:
        return act_on_orders(policy, self.observation, self.estimate, self.reached)

    def parts(self) -> list[Tensor | None]:
        return [*self.observation, self.estimate, self.error_m, self.reached]

    @classmethod
    def of(cls, parts: Sequence[Tensor | None]) -> "Sample":
        *observation, estimate, error_m, reached = parts
        return cls(Observation._make(observation), estimate, error_m).reaching(reached)


class _OverLinks(Sample):
    """Released code unpacks a sample into three, so this is no fourth field."""

    _reached: Tensor | None


def position_error_m(estimated: Tensor, true: Tensor, step_m: float) -> Tensor:
    """Summed over the TXs, from positions ``[..., TX, 2]``."""
    x, y = (estimated - true).cpu().unbind(-1)
    return (x * x + y * y).double().sqrt().sum(-1) * step_m


def along_paths(
    env: WirelessNetwork, paths: int, steps: int, make_estimator: MakeEstimator, blind: int = 0
) -> Iterator[Sample]:
    """Yield each step of the evaluation paths.

    Our belief restarts, so it skips the first ``blind`` steps, but for a fresh guess in the last. Any other sees them all.
    With ``blind``, only the samples that a ``Picker`` with that period takes are sure to be worked out.
    """
    twin = env.twin("evaluation", paths)
    estimator = make_estimator(twin)
    needs_no_past = is_exact(estimator) or type(estimator) is Bayesian
    unscored = max(0, blind - 1) * (needs_no_past and type(twin) is WirelessNetwork)
    if unscored:
        yield from [Sample(twin.observe())] * unscored
        twin.skip(unscored)
    for step in range(unscored, steps):
        if step > unscored:
            twin.move()
        seen = twin.observe()
        if is_exact(estimator):
            yield Sample(seen)
        elif type(estimator) is not Bayesian:
            estimate = estimator.checked_state(seen, step, env.spaces.states)
            yield Sample(seen, estimate, _error_m(estimator, twin, estimate)).reaching(reached_by(estimator))
        elif step >= blind - 1:
            yield Sample(seen, estimator.joint_state(seen, step * (step >= blind)), _error_m(estimator, twin))
            if step >= blind > 0:
                estimator.filter.retire(slice(step - blind, None, blind))
        else:
            yield Sample(seen)


def _error_m(estimator: Estimator, env: WirelessNetwork, estimate: Tensor | None = None) -> Tensor | None:
    if isinstance(estimator, Links) and estimate is not None:
        return position_error_m(env.state_features(estimate)[..., :2], env.position, env.step_m)
    return position_error_m(estimator.position, env.position, env.step_m) if isinstance(estimator, Bayesian) else None


class Picker:
    """Takes one step from each path: step ``period + i mod period`` of path i, and the step before it.

    So the states are independent, each has a past, and beliefs that restart every ``period`` steps have all ages.
    """

    def __init__(self, period: int) -> None:
        self._period, self.steps = period, 2 * period
        self.now: list[Tensor | None] = []
        self.before: list[Tensor | None] = []

    def offer(self, step: int, parts: Sequence[Tensor | None]) -> None:
        """Consider one step's states for the sample. ``parts`` are ``[run, path, …]``."""
        for kept, age in ((self.now, step - self._period), (self.before, step + 1 - self._period)):
            if age == 0:
                kept += [None if part is None else torch.empty_like(part) for part in parts]
            for whole, part in zip(kept, parts, strict=False):
                if whole is not None and part is not None and age < self._period:
                    whole[:, age :: self._period] = part[:, age :: self._period]
