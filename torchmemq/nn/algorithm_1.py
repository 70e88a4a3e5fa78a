"""Feeds the joint steps of a user's loop to the learner of ``algo=mixed_memq``, one by one, as the paper takes them."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmemq.core import progress
from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config, CousinSettings, LearningSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import made_by
from torchmemq.nn.blocks import WithoutEnd
from torchmemq.nn.joint_learning import JointRecipe, TeamLearning
from torchmemq.nn.spaces import Array
from torchmemq.qlearning.algos.mixed_memq import MixedMemq
from torchmemq.qlearning.envs.base import Observation, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment, EnvironmentView
from torchmemq.qlearning.estimation.base import Estimator
from torchmemq.qlearning.estimation.reported import Reported, is_exact
from torchmemq.qlearning.kernels.tables import rows
from torchmemq.qlearning.leaders.base import Leader, NamedLeader
from torchmemq.qlearning.leaders.checked import CheckedLeader
from torchmemq.qlearning.leaders.context.leader import ContextLeader
from torchmemq.qlearning.memq.base import LocalLearner
from torchmemq.qlearning.memq.local import local_memq
from torchmemq.qlearning.memq.mixture import MixturePlanner
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.memq.weighting import Weighting
from torchmemq.qlearning.tables.dense import DenseTable


class Parts(NamedTuple):
    """The parts that a user has chosen. A leader or an estimator of theirs is an instance, or makes one from a view."""

    cousins: Mapping[str, Any]
    learning: Mapping[str, Any]
    """The settings of these two groups."""
    weighting: Weighting | None
    leader: Any
    """``None`` if ``learning`` names a built-in one."""
    estimator: Any


def _part(argument: str, given: Any, base: type, env: EnvironmentView) -> Any:
    if isinstance(given, base):
        return copy.deepcopy(given)
    return made_by(given, f"{argument}={getattr(given, '__name__', given)}", base, env)


class _Team(MixedMemq):
    """The learner of the command line, with parts that are given as objects, and without a horizon."""

    def __init__(self, recipe: JointRecipe, parts: Parts, env: EnvironmentView) -> None:
        self._recipe, self._parts = recipe, parts
        config = Config(
            algo=Named(name="mixed_memq"),
            env=Named(name=env.name),
            learning=LearningSettings(**parts.learning),
            cousins=CousinSettings(**parts.cousins),
            gamma=recipe.gamma,
        )
        super().__init__(config, env)
        self.start(torch.full_like(self._cost_sum, self.initial_value or 0.0))

    def make_schedules(self) -> Schedules:
        pairs = self.spaces.states * self.spaces.actions
        return WithoutEnd(self.config.cousins, pairs, self.batch.device, self.config.learning, block=1)

    def local_learner_for(self, env: AnyEnvironment) -> LocalLearner[DenseTable]:
        learning = self.config.cousins, self.gamma, self.schedules
        return local_memq(
            *learning, env, self.new_table, self._recipe.models, self._parts.weighting, self.initial_value
        )

    def leader_for(self, env: EnvironmentView) -> NamedLeader:
        if self._parts.leader is not None:
            leader = _part("leader", self._parts.leader, Leader, env)
            return CheckedLeader(leader, env, f"The leader {type(leader).__name__}")
        if self.config.learning.joint_table != "context":
            return super().leader_for(env)
        learning = self.config.cousins, self.gamma, self.schedules, self.config.learning.min_visits
        return ContextLeader(env, *learning, self._recipe.models)

    def estimator_for(self, env: Any) -> Estimator:
        given = self._parts.estimator
        return Reported() if given is None else _part("estimator", given, Estimator, env)

    def loaded(self) -> None:
        self.leader.loaded()


class Algorithm1Learning(TeamLearning):
    """Each joint step is a step of Algorithm 1. As on the command line, an agent that has left is in one further state."""

    block = 1
    saved = ("team",)

    def __init__(self, recipe: JointRecipe, seed: int, device: torch.device) -> None:
        assert recipe.algorithm_1 is not None
        self._absent_state = max(recipe.states)
        super().__init__(recipe, seed, device, self._absent_state + 1)
        self.action_mask[:, :, self._absent_state, 1:] = False
        self._view.absent_state = self._absent_state
        self.team = _Team(recipe, Parts(**recipe.algorithm_1), self._view)
        self.memq = self.team.memq
        parts = recipe.algorithm_1
        is_planner = isinstance(self.memq, MixturePlanner)
        self.has_users_parts = any(parts[name] is not None for name in ("weighting", "leader", "estimator")) or (
            bool(recipe.models) and not is_planner
        )
        self._evaluated_steps = 0
        self._well_tried: Tensor | None = None
        """What the caution allows the greedy policy, as of the last catching up."""

    @property
    def learner(self) -> MixedMemq:
        return self.team

    def greedy(self, state: Tensor, coordinated: Tensor, allowed: Tensor | None, *, explores: bool) -> Tensor:
        team = self.team if explores else self.caught_up()
        table = team.exploring() if explores else team.local
        observation = Observation(self._numbered(state), coordinated)
        action = team.policy_on(table, team.leader).act(observation, self._estimate(team, observation, explores))
        if not explores and self._well_tried is not None:
            given = rows(self.action_mask, observation.state) if allowed is None else allowed
            allowed = given & rows(self._well_tried, observation.state)
            allowed = allowed.where(allowed.any(-1, keepdim=True), given)
        if allowed is None:
            return action
        # As in the paper's network, an agent that may not take its action takes the best that it may.
        best_allowed = table.rows(observation.state).masked_fill(~allowed, torch.inf).argmin(-1)
        return action.where(allowed.gather(-1, action[..., None])[..., 0], best_allowed)

    def _estimate(self, team: MixedMemq, observation: Observation, explores: bool) -> Tensor | None:
        """Estimate the joint state. In evaluation, each call is one more step of a copy of the estimator."""
        if is_exact(team.estimator):
            return None
        if (steps := observation.state.shape[1]) > 1:
            raise InputError(
                f"observations holds a batch of {steps}, and an estimator follows one step at a time. Give one."
            )
        self._evaluated_steps += not explores
        step = self.steps if explores else self.steps + self._evaluated_steps
        return team.estimator.checked_state(observation, step, team.spaces.states)

    def exploring_chance(self, state: Tensor, epsilon: float) -> Tensor | float:
        share = self.team.leader.exploring_share(self._numbered(state))
        return epsilon if share is None else epsilon * share[0]

    def costs_by_agent(self) -> Tensor:
        return self.caught_up().local.values[0]

    def measures(self) -> dict[str, Tensor]:
        return self.caught_up().measures()

    def _numbered(self, state: Tensor) -> Tensor:
        return state.masked_fill(state < 0, self._absent_state)

    def _learn(self, learner: MixedMemq, rows: Array) -> None:
        self._count(learner, rows)
        state, action, cost, next_state, coordinated, stays = self._columns(rows)
        observation = Observation(self._numbered(state), coordinated)
        following = Observation(self._numbered(next_state), stays)
        # The user may not have asked for this action. The learner must still estimate the state and know its own choice.
        learner.act(observation, self.steps)
        learner.update(Transition(observation, action, cost, following, terminated=next_state < 0), self.steps)

    def _fit(self, rows: Array) -> None:
        for row in progress.steps(range(len(rows)), "step"):
            self._learn(self.team, rows[row : row + 1])
            self.steps += 1

    def _is_current(self) -> bool:
        return False

    def _catch_up(self, learner: MixedMemq, rows: Array) -> None:
        self._evaluated_steps = 0
        if self.steps:
            learner.memq.refresh(self.steps - 1)
            learner.leader.refresh()
        self._well_tried = self._keep_to_the_well_tried(learner.memq) if self.logger.standard_errors else None

    def _next_plan(self) -> float:
        leader = self.team.leader
        return leader.memq.next_plan(self.steps) if isinstance(leader, ContextLeader) else super()._next_plan()

    def _unchanging(self) -> list[Any]:
        return [self.team.schedules, self.recipe, self._view.context]
