"""Feeds the joint steps of a user's loop to a team, by default to our context leader."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.kernels.dispatch import as_array
from torchmemq.core.settings.config import CousinSettings
from torchmemq.nn.blocks import BlockLearning, WithoutEnd
from torchmemq.nn.exploration import TeamExploration
from torchmemq.nn.joint_support import JointSupport
from torchmemq.nn.spaces import Array
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.leaders.context.leader import ContextLeader

TABULATED_SHARES = 2**16
"""With more agents times states, a table of how much each explores costs more than it saves."""


class JointRecipe(NamedTuple):
    """A recipe holds all that is fixed when the agents are made, as plain data and the user's parts."""

    states: tuple[int, ...]
    actions: tuple[int, ...]
    """Both by agent."""
    parts: tuple[int, ...]
    gamma: float
    models: Sequence[Cousin]
    interchangeable: bool
    context: Context | None
    algorithm_1: Mapping[str, Any] | None = None
    """The fields of ``algorithm_1.Parts``, unless our context leader works by itself."""
    may_disturb: Tensor | None = None
    exact_integers: bool = False

    @property
    def sizes(self) -> list[int]:
        return [*self.states, *self.actions, (self.context or DEFAULT_CONTEXT).values]


class JointSteps(NamedTuple):
    """Joint steps, as ``[step, agent]``. An absent agent has the state −1, and one that terminates has it next."""

    state: Array
    action: Array
    cost: Array
    next_state: Array
    coordinated: Array
    stays_coordinated: Array
    """Both are the same for all agents."""

    def rows(self) -> Array:
        return np.array(self, np.float64).swapaxes(0, 1)


def _coordinated(rows: Array) -> tuple[Tensor, Tensor]:
    """Return the states and the actions of the coordinated steps."""
    steps = JointSteps._make(rows.swapaxes(0, 1))
    state, action = (torch.from_numpy(part[steps.coordinated[:, 0] > 0]).long() for part in (steps.state, steps.action))
    return state, action


class TeamLearning(BlockLearning):
    """The learning of ``MixedMEMQ``. A row is ``[field, agent]``, with the fields of ``JointSteps``."""

    saved: ClassVar[tuple[str, ...]] = ("action_mask", "_is_masked", "exploration", "support")
    exploration: TeamExploration

    def __init__(self, recipe: JointRecipe, seed: int, device: torch.device, states: int) -> None:
        spaces = Spaces(len(recipe.states), states, max(recipe.actions), recipe.interchangeable)
        super().__init__(seed, device, (len(JointSteps._fields), spaces.agents), recipe.parts)
        self.recipe = recipe
        exists = torch.arange(spaces.actions) < torch.tensor(recipe.actions)[:, None, None]
        self.action_mask = exists.repeat(1, 1, spaces.states, 1).to(device)
        self._is_masked = torch.zeros(spaces.agents, spaces.states, dtype=torch.bool, device=device)
        self.exploration = TeamExploration(seed, device)
        self.support = JointSupport(spaces.agents, spaces.actions)
        batch = Batch(seed, streams=self.block, device=device)
        known = {
            "state_parts": recipe.parts,
            "context": recipe.context or DEFAULT_CONTEXT,
            "may_disturb": recipe.may_disturb,
        }
        self._view = EnvironmentView("module", spaces, batch, self.action_mask, **known)

    @abstractmethod
    def greedy(self, state: Tensor, coordinated: Tensor, allowed: Tensor | None, *, explores: bool) -> Tensor:
        """Return the greedy actions ``[1, step, agent]`` of training or of evaluation, within any ``allowed`` ones."""

    def explored_once(self, state: Array, coordinated: Array, epsilon: float) -> Array | None:
        """Return the training actions ``[agent]`` of one joint step without masks, if there is a quick way to them."""
        return None

    @abstractmethod
    def exploring_chance(self, state: Tensor, epsilon: float) -> Tensor | float:
        """Return the chance ``[step, agent]`` of a random action."""

    @abstractmethod
    def costs_by_agent(self) -> Tensor:
        """Return the table that ``q_values`` shows, as ``[agent, state, action, …]``."""

    @abstractmethod
    def measures(self) -> dict[str, Tensor]: ...

    def _note_log(self, rows: Array, rule: Tensor | None) -> None:
        super()._note_log(rows, rule)
        self.support.keep(*_coordinated(rows))

    def _count(self, learner: Any, rows: Array) -> None:
        """Count the joint actions that the learner itself takes in, and not those of a copy."""
        if self.support.together is not None and learner is self.learner:
            self.support.count(*_coordinated(rows))

    def cautious(self, state: Tensor, coordinated: Tensor, greedy: Tensor, allowed: Tensor) -> Tensor:
        """Return the actions ``[1, step, agent]`` to take in evaluation."""
        if not self.logger.standard_errors:
            return greedy
        return self.support.supported(state[0], greedy[0], coordinated[0], allowed[0])[None]

    def allow(self, agent: int, state: Tensor, allowed: Tensor) -> None:
        """Remember ``allowed[sample, action]``, beside what earlier masks have allowed in these states."""
        agents = slice(None) if self.recipe.interchangeable else slice(agent, agent + 1)
        known = self.action_mask[0, agent] & self._is_masked[agent, :, None]
        wider = known.int().index_put((state,), allowed.int(), accumulate=True) > 0
        if not wider.equal(known):
            self.action_mask[0, agents, state] = wider[state]
            self._is_masked[agents, state] = True
            self.learner.loaded()
            self._caught_up = None

    def explored(self, state: Tensor, greedy: Tensor, allowed: Tensor, epsilon: float) -> Tensor:
        """Return the actions ``[1, step, agent]`` to take in training."""
        is_greedy = greedy[0, ..., None] == torch.arange(allowed.shape[-1], device=self.device)
        # An agent that has left has no greedy action to keep to.
        is_greedy |= (state[0] < 0)[..., None]
        return self.exploration.many(is_greedy, allowed[0], self.exploring_chance(state, epsilon))[None]

    def _columns(self, rows: Array) -> list[Tensor]:
        """Return the fields of ``JointSteps`` as ``[1, step, agent]``, but the two flags as ``[1, step]``."""
        state, action, cost, next_state, coordinated, stays = torch.from_numpy(rows)[None].unbind(2)
        parts = state.long(), action.long(), cost.float(), next_state.long(), coordinated[..., 0] > 0, stays[..., 0] > 0
        return [part.contiguous().to(self.device) for part in parts]


class ContextLearning(TeamLearning):
    """Our context leader by itself. Its terms serve the agents in uncoordinated states too, so they need no other table."""

    saved = ("leader",)
    _shares: tuple[int, Array, Array] | None = None
    """The step at which the exploring shares ``[agent, state]`` were tabulated, the shares, and the agents' numbers."""

    def __init__(self, recipe: JointRecipe, seed: int, device: torch.device) -> None:
        super().__init__(recipe, seed, device, max(recipe.states))
        settings = CousinSettings(orders=[])
        self._schedules = WithoutEnd(settings, 1, device)
        self.leader = ContextLeader(self._view, settings, recipe.gamma, self._schedules, 0, recipe.models)
        self.memq = self.leader.memq
        self.leader.memq.logger = self.logger

    @property
    def learner(self) -> ContextLeader:
        return self.leader

    def greedy(self, state: Tensor, coordinated: Tensor, allowed: Tensor | None, *, explores: bool) -> Tensor:
        return (self.leader if explores else self.caught_up()).greedy(state, coordinated, allowed)

    def exploring_chance(self, state: Tensor, epsilon: float) -> Tensor | float:
        """Until there is a first plan, all actions are random."""
        return (
            epsilon * self.leader.exploring_share(state.clamp(min=0))[0]
            if self.steps or self.leader.finder.twins
            else 1.0
        )

    def explored_once(self, state: Array, coordinated: Array, epsilon: float) -> Array | None:
        """Look the step up in arrays, since on a CPU a torch call costs as much as the search of a few agents."""
        (_, agents, states, _), local = self.action_mask.shape, state[0]
        if not (
            self.action_mask.is_cpu and coordinated[0] and local.min() >= 0 and agents * states <= TABULATED_SHARES
        ):
            return None
        if not (self.steps or self.leader.finder.twins):
            return self.exploration.one_joint(0 * local, as_array(self.action_mask)[0, np.arange(agents), local], 1.0)
        if self._shares is None or self._shares[0] != self.steps:
            every_state = torch.arange(states)[None, :, None].expand(1, -1, agents)
            self._shares = self.steps, self.leader.exploring_share(every_state)[0].numpy().T, np.arange(agents)
        (_, shares, agent), is_led = self._shares, torch.from_numpy(coordinated[None])
        greedy = as_array(self.leader.greedy(torch.from_numpy(state[None]), is_led, None))[0, 0].copy()
        chance = np.float32(epsilon) * shares[agent, local]
        return self.exploration.one_joint(greedy, as_array(self.action_mask)[0, agent, local], chance)

    def costs_by_agent(self) -> Tensor:
        table = self.caught_up().table
        return table.terms.values[0].unflatten(-1, (-1, table.context.width))

    def measures(self) -> dict[str, Tensor]:
        leader = self.caught_up()
        coordinated_share = leader.reports / max(1, leader.recent.count)
        return leader.measures(len(self.recipe.states)) | {"coordinated_share": coordinated_share}

    def _learn(self, learner: ContextLeader, rows: Array) -> None:
        self._record(learner, rows)
        learner.plan(self.steps)

    def _fit(self, rows: Array) -> None:
        self._record(self.leader, rows, is_logged=True)
        self.leader.converge()
        self.steps += len(rows) // self.block + 1

    def plan_anew(self) -> None:
        if self.steps:
            self.leader.converge()

    def _is_current(self) -> bool:
        return not self.steps

    def _catch_up(self, learner: ContextLeader, rows: Array) -> None:
        if len(rows):
            self._record(learner, rows)
        learner.converge()

    def _unchanging(self) -> list[Any]:
        return [self._schedules, self.recipe, self._view.context, *self.leader.finder.twins]

    def _record(self, leader: ContextLeader, rows: Array, *, is_logged: bool = False) -> None:
        """Logged steps did not follow the table, so the leader cannot tell who explored in them."""
        self._count(leader, rows)
        state, action, cost, next_state, coordinated, stays = self._columns(rows)
        greedy = None if is_logged else leader.table.least_apart(state)[1]
        leader.record(state, action, cost, next_state, coordinated, stays, greedy)
