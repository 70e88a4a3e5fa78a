"""Attributes that earlier releases had on classes that are still in use. Each of those classes has one of these as a base."""

from functools import cached_property
from typing import Any, ClassVar

from torchmemq.compat import forwarded


class ReleasedLearner:
    from_logs: ClassVar[bool | None] = False
    """What ``needs`` says now: whether it is for recorded problems, or for those that are stepped. ``None`` is for both."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "from_logs" in vars(cls) and "needs" not in vars(cls):
            need = forwarded("runs.interfaces")("Need")
            needs = {False: (need.ACTING,), True: (need.LOGS,), None: ()}[cls.from_logs]
            setattr(cls, "needs", needs)  # noqa: B010 - an attribute of the other base


class ReleasedPlanner:
    """A learner's ``memq`` used to be the paper's ensemble on every problem."""

    ensemble = property(lambda planner: planner.acting)
    tables = property(lambda planner: planner.tables_by_environment())

    def learn(self: Any, state: Any, action: Any, cost: Any, next_state: Any, step: int, override: Any = None) -> None:
        self.observe(forwarded("qlearning.memq.base")("LocalStep")(state, action, cost, next_state), step)


class ReleasedPolicy:
    def export(self: Any, run: int) -> dict[str, Any]:
        return self.tensors()


class ReleasedSplit:
    """All this now belongs to the drives."""

    training_cost = property(lambda split: split.training.cost)
    test_cost = property(lambda split: split.test.cost)
    noise_dbm = property(lambda split: split.training.pricing.noise_dbm)
    rank = property(lambda split: split.training.rank)
    memo = property(lambda split: split.training._memo)
    shared = property(lambda split: split.training.shared)
    validation = property(lambda split: split.training.validation)
    tuning = property(lambda split: (split.training.for_tuning(), split.training.for_tuning().cost))


class ReleasedLogProblem:
    """What a ``Learner`` reads of any problem. Logs used to pose as an environment with one agent and one state."""

    recorded: ClassVar[bool] = True
    rewards = False
    oracle: ClassVar[Any] = "torchmemq.compat.adapters.policies:optimal_policy"

    @classmethod
    def describe(cls, settings: Any) -> Any:
        return forwarded("qlearning.envs.base")("Spaces")(agents=1, states=1, actions=settings.candidates)

    @cached_property
    def spaces(self: Any) -> Any:
        return self.describe(self.settings)

    @cached_property
    def action_mask(self: Any) -> Any:
        import torch

        return torch.ones(self.batch.runs, 1, 1, self.settings.candidates, dtype=torch.bool, device=self.batch.device)
