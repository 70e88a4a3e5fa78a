"""``torchmemq.MixedMEMQ``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from tensordict import is_tensor_collection
from tensordict.nn.probabilistic import InteractionType, interaction_type
from torch import Tensor

from torchmemq.core import progress
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import find_device
from torchmemq.core.settings.errors import InputError
from torchmemq.nn import tensordicts
from torchmemq.nn.algorithm_1 import Algorithm1Learning
from torchmemq.nn.arguments import CAUTION, check_memory, checked_caution, checked_discount
from torchmemq.nn.by_agent import Agents, ByAgent
from torchmemq.nn.joint_learning import ContextLearning, JointRecipe, JointSteps, TeamLearning
from torchmemq.nn.spaces import Array, as_numbers
from torchmemq.nn.stored import StoredModule
from torchmemq.nn.team_arguments import chosen_parts, with_twins
from torchmemq.nn.team_twins import EarlierTeam, sizes_of
from torchmemq.nn.transitions import COLUMNS, checked_mask
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.envs.contexts import checked_count
from torchmemq.qlearning.envs.external.bins import Bins
from torchmemq.qlearning.envs.external.codec import common_parts
from torchmemq.qlearning.envs.external.named_context import NamedContext
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context, JointRecord
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.estimation.base import Estimator
from torchmemq.qlearning.inputs.neighbours import may_disturb
from torchmemq.qlearning.kernels.tables import rows
from torchmemq.qlearning.leaders.base import Leader
from torchmemq.qlearning.leaders.context.leader import ContextLeader
from torchmemq.qlearning.memq.weighting import Weighting

Masks = list[tuple[int, Tensor, Tensor]]
"""For each agent that has a mask: its number, the steps that it is present in, and its flags in those."""


class Conflict(NamedTuple):
    """An ``agent`` that takes its ``action`` fares worse when the ``other`` takes ``others_action``."""

    agent: Any
    action: Any
    other: Any
    others_action: Any
    strength: float
    """The discounted reward that the agent loses by it, when no other conflict is taken."""


def _learning_of(recipe: JointRecipe, seed: int, device: torch.device) -> TeamLearning:
    return (ContextLearning if recipe.algorithm_1 is None else Algorithm1Learning)(recipe, seed, device)


class MixedMEMQ(StoredModule):
    """Several agents and their leader. Together they maximise the discounted sum of their rewards.

    It takes and returns dicts by agent, as a PettingZoo parallel environment does. An agent that has left is left out.

    >>> team = MixedMEMQ({"a": 1, "b": 1}, {"a": 2, "b": 2}, gamma=0)
    >>> seen, actions = {"a": [0] * 200, "b": [0] * 200}, {"a": [0, 0, 1, 1] * 50, "b": [0, 1, 0, 1] * 50}
    >>> team.update(seen, actions, {"a": [0, 0, 3, -1] * 50, "b": [0, 1, 0, -1] * 50}, seen)
    >>> team.eval().act({"a": 0, "b": 0})
    {'a': 1, 'b': 0}

    Args:
        observation_spaces, action_spaces: by agent, each as for ``MEMQ``.
        cousins: a list for all agents, or a dict with a list of ``PowerCousin``s for each.
        coordinated: takes the observations, and says whether the leader must decide. By default it always does.
        context: takes the observations and the actions, and gives each agent a number below ``contexts``. By default
            the leader learns who disturbs whom.
        interchangeable: whether all agents face the same problem, so that they may share their terms.
        epsilon: the share of random actions in training. In states that are well known, the agents divide it among them.
        leader: by default ``"context"``, which is ours. ``"exact"`` makes this the paper's Algorithm 1, with the paper's
            cousins and weights. A ``Leader`` of yours is an instance, or makes one from an ``EnvironmentView``.
        weighting: as for ``MEMQ``. The paper's weights make ``"exact"`` the default leader.
        estimator: an ``Estimator`` of yours, given as a leader is. By default the leader gets the true joint state.
        neighbours: who may disturb whom, as a dict by agent, a matrix or a NetworkX graph. It saves samples and time.
        twins: PettingZoo parallel environments or earlier teams, with the same agents. Each may be wrapped in a ``Twin``.
        settings: those of ``MEMQ``, and ``ensemble_scale``, ``min_visits``, ``initial_value``, ``rate``, ``rate_clock``,
            ``rate_scale`` and ``rate_power``. Our context leader by itself has none.
    """

    _Recipe = JointRecipe
    _Learning = staticmethod(_learning_of)

    @with_usual_defaults
    def __init__(
        self,
        observation_spaces: ByAgent,
        action_spaces: ByAgent,
        gamma: float = 0.95,
        cousins: Sequence[Cousin] | Mapping[Any, Sequence[Cousin]] | None = None,
        seed: int = 0,
        *,
        coordinated: Callable[[ByAgent], Any] | None = None,
        context: Callable[[ByAgent, ByAgent], ByAgent] | None = None,
        contexts: int = DEFAULT_CONTEXT.values,
        interchangeable: bool = False,
        epsilon: float = 0.5,
        bins: Bins = None,
        device: str | torch.device = "cpu",
        leader: str | Leader | Callable[[EnvironmentView], Leader] | None = None,
        weighting: str | Weighting | None = None,
        estimator: Estimator | Callable[[EnvironmentView], Estimator] | None = None,
        neighbours: Any = None,
        twins: Sequence[Any] = (),
        **settings: Any,
    ) -> None:
        agents = Agents(observation_spaces, action_spaces, bins, coordinated)
        codecs = {name: (agents.observations[name].codec, agents.actions[name].codec) for name in agents.names}
        if interchangeable and len(set(codecs.values())) > 1:
            raise InputError("interchangeable=True: the agents' spaces differ. Leave it out.")
        if context is None and contexts != DEFAULT_CONTEXT.values:
            raise InputError(f"contexts={contexts!r}: it counts the values of a context of your own. Give that too.")
        limit, name = ("contexts", checked_count("contexts", contexts)), getattr(context, "__name__", context)
        models, parts = chosen_parts(agents.names, cousins, weighting, leader, estimator, settings)
        if context is not None and parts is not None and parts.learning.get("joint_table") != "context":
            raise InputError('context: only leader="context" has a use for one. Leave one of the two out.')
        if neighbours is not None and (
            context is not None or (parts and parts.learning.get("joint_table") != "context")
        ):
            raise InputError(
                "neighbours: only a context that the leader learns has a use for them. Leave out context and leader."
            )
        models = with_twins(models, twins, agents, seed, parts)
        recipe = JointRecipe(
            states=tuple(space.size for space in agents.observations.values()),
            actions=tuple(space.size for space in agents.actions.values()),
            parts=common_parts([space.codec for space in agents.observations.values()]),
            gamma=checked_discount(gamma),
            models=models,
            interchangeable=bool(interchangeable),
            context=None
            if context is None
            else Context(NamedContext(context, f"context={name}", limit, codecs), contexts),
            algorithm_1=None if parts is None else parts._asdict(),
            may_disturb=None if neighbours is None else may_disturb(neighbours, agents.names, "neighbours"),
        )
        place = torch.zeros(0, device=find_device(str(device))).device
        check_memory(
            max(recipe.states), max(recipe.actions), len(codecs) * (contexts + 1) * (2 + len(recipe.models)), place
        )
        super().__init__(recipe, seed, place)
        self.in_keys, self.out_keys = ([(str(name), key) for name in agents.names] for key in ("observation", "action"))
        self._agents = agents
        self.epsilon = epsilon

    def act(self, observations: ByAgent, masks: ByAgent | None = None) -> dict[Any, Any]:
        """Choose an action for each agent that has an observation. The agents explore, or after ``eval()`` are greedy."""
        return self._act(observations, masks, explores=self.training)

    @with_usual_defaults
    def update(
        self,
        observations: ByAgent,
        actions: ByAgent,
        rewards: ByAgent | Any,
        next_observations: ByAgent,
        terminations: ByAgent | bool = False,
        *,
        masks: ByAgent | None = None,
        next_masks: ByAgent | None = None,
    ) -> None:
        """Learn from one joint step, or a batch. An episode that was only cut short has no ``terminations``.

        ``rewards`` may also be the one reward of the team, which each agent then gets.
        """
        if isinstance(actions, Mapping) and not hasattr(rewards, "keys"):
            rewards = dict.fromkeys(actions, rewards)
        given = observations, actions, rewards, next_observations, terminations
        steps, flags = self._checked(given, masks, next_masks)
        learning = self._bound()
        if len(steps.state) == 1 and not any(flags) and len(learning.waiting) + 1 < learning.block:
            learning.add_one(steps.rows()[0])
            return
        with self._all_or_nothing("update", may_fail=learning.may_fail(len(steps.state))):
            self._remember_both(flags, steps)
            learning.add(steps.rows())

    @with_usual_defaults
    def fit(
        self,
        transitions: ByAgent,
        *,
        columns: Mapping[str, Any] | None = None,
        caution: float = CAUTION,
        logger: Mapping[Any, Callable[[Any], Any]] | None = None,
    ) -> Self:
        """Add logged joint steps, and plan on them all. The team keeps to the logger unless a gain is beyond doubt.

        Args:
            transitions: a table for each agent, as ``MEMQ.fit`` takes it. Row by row, they hold the same joint steps.
            columns, caution: as for ``MEMQ.fit``.
            logger: for any of the agents, its rule as a function of its own observation.
        """
        with progress.shown("fit"):
            caution, tables = checked_caution(caution), self._agents.logs(transitions, columns)
            *given, masks, next_masks = (
                {name: table[column] for name, table in tables.items() if column in table}
                for column in (*COLUMNS, "mask", "next_mask")
            )
            steps, flags = self._checked(given, masks, next_masks)
            rule = None if logger is None else self._agents.rules(logger, steps)
            with self._all_or_nothing("fit"):
                self._remember_both(flags, steps)
                self._learning.fit(steps.rows(), caution, rule)
        return self

    def forward(self, observations: Any, masks: ByAgent | None = None) -> Any:
        """Call ``act``. In a TensorDict, each agent's ``observation`` and any ``action_mask`` get an ``action`` beside them."""
        if not is_tensor_collection(tensordict := observations):
            return self.act(observations, masks)
        seen = {
            name: tensordicts.read(tensordict, (str(name), "observation"), space)
            for name, space in self._agents.observations.items()
        }
        masks = {name: tensordict.get((str(name), "action_mask"), None) for name in seen}
        explores = self.training and interaction_type() in (None, InteractionType.RANDOM)
        for name, action in self._act(seen, masks, explores=explores).items():
            tensordict.set((str(name), "action"), action)
        return tensordict

    @property
    @with_usual_defaults
    def q_values(self) -> dict[Any, Tensor]:
        """Give each agent's table, in rewards.

        With our context leader by itself these are its terms ``[state, action, context]``, whose last context is that of
        an uncoordinated state. Otherwise they are the local values ``[state, action]``.
        """
        agents = self._agents
        values = (0 - self._bound().costs_by_agent()).to(self._dtype)
        return {
            name: table[: agents.observations[name].size, : agents.actions[name].size]
            for name, table in zip(agents.names, values, strict=True)
        }

    @property
    @with_usual_defaults
    def joint_q_values(self) -> dict[tuple[tuple[int, ...], tuple[int, ...]], float]:
        """Give the entries of the exact table that count, in rewards, by the agents' state numbers and action numbers."""
        parts = self._learning.recipe.algorithm_1
        if parts is None or parts["learning"].get("joint_table") != "exact":
            raise InputError('joint_q_values: only leader="exact" has such a table. Read q_values.')
        states, actions, costs = (column.tolist() for column in self._bound().team.joint.export(0))
        entries = zip(map(tuple, states), map(tuple, actions), strict=True)
        return {entry: 0 - cost for entry, cost in zip(entries, costs, strict=True)}

    @with_usual_defaults
    def measures(self) -> dict[str, float]:
        """Report on the cousins and on the leader, under the names that a run has for these measures."""
        return {name: float(value) for name, value in self._bound().measures().items()}

    @property
    @with_usual_defaults
    def conflicts(self) -> list[Conflict] | None:
        """List who disturbs whom, from the strongest. It is ``None`` where the context is the others' same action, or yours."""
        conflicts = self._context_leader("conflicts").table.conflicts
        if conflicts is None or (graph := conflicts.of_run(0)) is None:
            return None
        names, spaces = self._agents.names, self._agents.actions

        def named(pair: int) -> tuple[Any, Any]:
            agent, action = divmod(pair, conflicts.actions)
            return names[agent], spaces[names[agent]].element(action)

        rows = zip(*(part.tolist() for part in graph), strict=True)
        found = [Conflict(*named(victim), *named(cause), strength) for victim, cause, strength in rows]
        return sorted(found, key=lambda conflict: -conflict.strength)

    @with_usual_defaults
    def as_twin(self) -> EarlierTeam:
        """Return the team's joint steps, as ``Twin`` reads them. A team with more than 65,536 is refused."""
        recent = self._context_leader("A team as a twin").recent
        if not recent.count or not recent.is_whole:
            raise InputError(
                "A team as a twin must have from 1 to 65,536 joint steps, with each agent's rewards. Give a simulator."
            )
        state, action, next_state, _, *flags = (part[0].cpu() for part in recent.newest())
        record = JointRecord(state, action, recent.details().cost[0].cpu().clone(), next_state, *flags)
        return EarlierTeam(self._agents.names, sizes_of(self._agents), record)

    def _context_leader(self, asked: str) -> ContextLeader:
        learner = self._bound().caught_up()
        if not isinstance(leader := getattr(learner, "leader", learner), ContextLeader):
            raise InputError(f'{asked}: only leader="context" keeps what that needs. Use that leader.')
        return leader

    def __repr__(self) -> str:
        return f"{type(self).__name__}(agents={self._agents.names}, gamma={self._learning.recipe.gamma})"

    def _masks(self, masks: ByAgent | None, argument: str, state: Array) -> Masks:
        found, agents, device = [], self._agents, self._learning.device
        for name in agents.present(masks, argument) if masks is not None else ():
            agent, actions = agents.names.index(name), agents.actions[name].size
            if masks is not None and masks[name] is not None:
                given, is_there = as_numbers(masks[name], argument), state[:, agent] >= 0
                given = given.reshape(-1, given.shape[-1]) if given.ndim > 2 else given
                flags = checked_mask(given, f"{argument}[{name!r}]", is_there.shape, actions, needed=is_there)
                widened = torch.nn.functional.pad(
                    torch.from_numpy(flags), (0, max(self._learning.recipe.actions) - actions)
                )
                where = torch.from_numpy(is_there)
                found.append((agent, where.to(device), widened[where].to(device)))
        return found

    def _remember(self, masks: Masks, state: Array) -> None:
        for agent, is_there, flags in masks:
            self._learning.allow(agent, torch.from_numpy(state[:, agent]).to(flags.device)[is_there], flags)

    def _remember_both(self, masks: tuple[Masks, Masks], steps: JointSteps) -> None:
        self._remember(masks[0], steps.state)
        self._remember(masks[1], steps.next_state)

    def _checked(
        self, given: Sequence[Any], masks: ByAgent | None, next_masks: ByAgent | None
    ) -> tuple[JointSteps, tuple[Masks, Masks]]:
        """Return the joint steps, and the masks of their states and next states."""
        steps = self._agents.steps(*given)
        now, then = self._masks(masks, "masks", steps.state), self._masks(next_masks, "next_masks", steps.next_state)
        if (context := self._learning.recipe.context) is not None:
            context.of(torch.from_numpy(steps.state), torch.from_numpy(steps.action))
        return steps, (now, then)

    @with_usual_defaults
    def _act(self, observations: ByAgent, masks: ByAgent | None, *, explores: bool) -> dict[Any, Any]:
        agents, learning = self._agents, self._bound()
        if not agents.present(observations, "observations"):
            return {}
        numbers, batch = agents.states(observations)
        flags, coordinated = self._masks(masks, "masks", numbers), agents.coordinated(observations, numbers, batch)
        if (
            explores
            and not batch
            and not flags
            and (quick := learning.explored_once(numbers, coordinated, self.epsilon)) is not None
        ):
            return agents.elements(observations, quick)
        state, is_led = (torch.from_numpy(part)[None].to(learning.device) for part in (numbers, coordinated))
        if explores:
            self._remember(flags, numbers)
        allowed = rows(learning.action_mask, state)
        for agent, is_there, given in flags:
            allowed[0, is_there, agent] = given
        action = learning.greedy(state, is_led, allowed if flags else None, explores=explores)
        if explores:
            action = learning.explored(state, action, allowed, self.epsilon)
        else:
            action = learning.cautious(state, is_led, action, allowed)
        chosen = dict(zip(agents.names, action[0].cpu().numpy().T, strict=True))
        return {
            name: agents.actions[name].like(observations[name], chosen[name].reshape(batch))
            for name in agents.names
            if name in observations
        }
