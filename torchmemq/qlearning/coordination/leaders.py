"""The leaders that ``learning.joint_table`` chooses between."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import check_indices, check_tensor, made
from torchmemq.qlearning.coordination.context_leader import ContextLeader
from torchmemq.qlearning.coordination.leader import Leader, LocalValues, Report
from torchmemq.qlearning.coordination.reports import Reports
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.tables.joint import JointTable
from torchmemq.qlearning.tables.leader import JointDecision, LeaderTable


@arithmetic
def _without_entries(local_value: Tensor, number: Tensor) -> tuple[Tensor, Tensor, bool]:
    trusted = number >= 0
    return sum_in_order(local_value), trusted, bool(trusted.any())


class ExactLeader(Leader):
    """The paper's: an entry for each joint state and action. An entry that it lacks is worth the agents' own values."""

    kind, reads_local_values = "mixed", True
    saved, saved_in_owner = ("joint",), True

    def __init__(self, joint: JointTable, schedules: Schedules | None = None) -> None:
        """Without ``schedules`` it only decides."""
        self.joint, self._schedules = joint, schedules

    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        number = self.joint.trusted(state, coordinated)
        value, given, is_any = _without_entries(local.value, number)
        if not is_any:
            return JointDecision(local.action, value, given)
        at = given.nonzero(as_tuple=True)
        least, action = self.joint.least(at[0], number[at], local.rows(*at), local.action[at])
        return JointDecision(local.action.index_put(at, action), value.index_put(at, least), given)

    def learn(self, report: Report, step: int) -> None:
        assert self._schedules is not None
        assert report.local_value is not None
        absent, rates = sum_in_order(report.local_value), self._schedules.rates(step)
        self.joint.update(report.state, report.action, absent, report.target, report.coordinated, rates)

    def values(self, state: Tensor, action: Tensor, absent: Tensor, coordinated: Tensor) -> Tensor:
        return self.joint.read(state, action, absent, coordinated)

    def covers(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> Tensor:
        return self.joint.trusted(state, coordinated) >= 0

    def export(self, run: int) -> dict[str, Tensor]:
        return dict(zip(("joint_state", "joint_action", "joint_q"), self.joint.export(run), strict=True))


class AdditiveLeader(Leader):
    """Ours: a sum of one term for each TX, which generalises across joint states. See ``LeaderTable``."""

    kind = "led"
    saved, saved_in_owner = ("joint", "reports"), True

    def __init__(self, joint: LeaderTable, reports: Reports | None = None, gamma: float = 0.0) -> None:
        """Without ``reports`` it only decides."""
        self.joint, self.reports, self._gamma = joint, reports, gamma
        self.loaded()

    def loaded(self) -> None:
        self._searched: tuple[Tensor, JointDecision] | None = None

    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        """A state is searched once, for the target of the step that leads to it and for the action in it."""
        if self._searched is not None and self._searched[0] is state:
            return self._searched[1]
        return self.joint.least(state, coordinated)

    def learn(self, report: Report, step: int) -> None:
        """It takes the joint target as one part for each TX."""
        assert self.reports is not None
        later = report.next_decision
        assert later.terms is not None
        future = (
            rules.future_shares(later.given, later.terms, report.next_local_value, self._gamma) if self._gamma else None
        )
        self.reports.record(report.state, report.action, report.cost, future, report.coordinated)
        self._searched = report.next_state, later
        if self.reports.is_due(step):
            self.reports.refit()
            self._searched = None

    def values(self, state: Tensor, action: Tensor, absent: Tensor, coordinated: Tensor) -> Tensor:
        return self.joint.read(state, action, absent, coordinated)

    def covers(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> Tensor:
        return coordinated & self.joint.ready[:, None]

    def without_cousins(self) -> "Leader":
        assert self.reports is not None
        return AdditiveLeader(self.reports.table_without_cousins())

    def measures(self, agents: int) -> dict[str, Tensor]:
        return self.joint.measures(agents)

    def export(self, run: int) -> dict[str, Tensor]:
        return self.joint.export(run)


class SilentLeader(AdditiveLeader):
    """For a network on one channel. No choice changes what anyone hears there, so each TX's own table knows best."""

    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        return JointDecision(local.action, local.value[..., 0], torch.zeros_like(coordinated))

    def learn(self, report: Report, step: int) -> None:
        pass

    def without_cousins(self) -> Leader:
        return self


class CheckedLeader(Leader):
    """A user's leader, whose answers are checked. ``name`` is its ``module:Class``."""

    saved, saved_in_owner = ("leader",), True

    def __init__(self, name: str, kwargs: Mapping[str, Any], env: EnvironmentView) -> None:
        self._part, self._env = f"learning.joint_table={name}", env
        self.leader: Leader = made("learning.joint_table", name, Leader, env, **kwargs)
        vars(self)["reads_local_values"] = self.leader.reads_local_values
        self.export(0)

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


class HasLeader:
    leader: Leader

    @property
    def joint(self) -> Any:
        """The table of a built-in leader."""
        return cast(Any, self.leader).joint

    @joint.setter
    def joint(self, table: Any) -> None:
        cast(Any, self.leader).joint = table


def table_kind(joint_table: str, has_positions: bool) -> str:
    """What the setting asks for: ``network``, ``context``, ``exact``, or a user's class."""
    if joint_table in ("auto", "general"):
        return "network" if has_positions else "context"
    return joint_table


def make_leader(config: Config, schedules: Schedules, env: EnvironmentView, *, silent: bool = False) -> Leader:
    learning, radio_plan = config.learning, getattr(env, "radio_plan", None)
    kind = table_kind(learning.joint_table, bool(radio_plan))
    if kind == "network" and radio_plan:
        table = LeaderTable(radio_plan())
        if silent:
            return SilentLeader(table)
        reports = Reports(table, config.cousins, learning.min_visits, config.trainer.steps)
        return AdditiveLeader(table, reports, config.discount)
    if kind == "context":
        return ContextLeader(env, config.cousins, config.discount, schedules, learning.min_visits)
    if kind == "exact":
        joint = JointTable(env.batch.runs, *env.spaces[:3], learning.min_visits, env.batch.device)
        return ExactLeader(joint, schedules)
    return CheckedLeader(learning.joint_table, learning.joint_table_kwargs, env)
