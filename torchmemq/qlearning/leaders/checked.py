"""A user's leader, behind checks of its answers."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import check_indices, check_tensor, made
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.leaders.base import JointDecision, Leader, LocalValues, NamedLeader, Report
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.runs.interfaces import Part


class CheckedLeader(NamedLeader):
    saved, saved_in_owner = ("leader",), True

    def __init__(self, leader: Leader, env: EnvironmentView, named_as: str) -> None:
        """Messages about the leader's answers begin with ``named_as``."""
        self.leader, self._env, self._part = leader, env, named_as
        vars(self)["reads_local_values"] = leader.reads_local_values
        # A leader that cannot be stored is refused before it is trained.
        self.export(0)

    @classmethod
    def imported(cls, name: str, kwargs: Mapping[str, Any], env: EnvironmentView) -> "CheckedLeader":
        """Make the leader that ``module:Class`` names."""
        leader = made("learning.joint_table", name, Leader, env, **kwargs)
        return cls(leader, env, f"learning.joint_table={name}")

    @classmethod
    def from_settings(cls, config: Config, schedules: Schedules, env: EnvironmentView) -> "CheckedLeader":
        return cls.imported(config.learning.joint_table, config.learning.joint_table_kwargs, env)

    @classmethod
    def part(cls, config: Config) -> Part:
        return Part("Leader", config.learning.joint_table, "yours", "")

    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        decision = self.leader.decide(state, coordinated, local)
        if not isinstance(decision, JointDecision):
            raise InputError(f"{self._part}: decide returned a {type(decision).__name__}. Return a JointDecision.")
        given = check_tensor(self._part, "given", decision.given, coordinated.shape).bool() & coordinated
        action = check_indices(self._part, "action", decision.action, state.shape, self._env.spaces.actions)
        value = check_tensor(self._part, "value", decision.value, coordinated.shape, where=given)
        return decision._replace(action=action, value=value.float(), given=given)

    def learn(self, report: Report, step: int) -> None:
        self.leader.learn(report, step)

    def values(self, state: Tensor, action: Tensor, absent: Tensor, coordinated: Tensor) -> Tensor | None:
        values = self.leader.values(state, action, absent, coordinated)
        return None if values is None else check_tensor(self._part, "values", values, absent.shape)

    def measures(self, agents: int) -> dict[str, Tensor]:
        return self.leader.measures(agents)

    def export(self, run: int) -> dict[str, Tensor]:
        for name, value in self.leader.state_dict().items():
            if value.dim() and len(value) != self._env.batch.runs:
                raise InputError(f"{self._part}: {name} has the shape {list(value.shape)}. Put env.batch.runs first.")
        return Leader.export(self.leader, run)

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Take in one run's ``export``."""
        try:
            self.leader.load_one_run(tensors, "leader.")
        except KeyError as error:
            raise InputError(
                f"{self._part}: the policy lacks its {error}. Use the class that it was trained with."
            ) from None
