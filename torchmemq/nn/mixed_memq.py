"""``torchmemq.MixedMEMQ``."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from tensordict import is_tensor_collection
from tensordict.nn.probabilistic import InteractionType, interaction_type
from torch import Tensor

from torchmemq.core import progress
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import find_device
from torchmemq.core.settings.errors import InputError
from torchmemq.nn import team_tensordicts, tensordicts
from torchmemq.nn.algorithm_1 import Algorithm1Learning
from torchmemq.nn.arguments import CAUTION, check_memory, checked_caution, checked_discount
from torchmemq.nn.by_agent import Agents, ByAgent
from torchmemq.nn.joint_learning import ContextLearning, JointRecipe, JointSteps, TeamLearning
from torchmemq.nn.joint_steps import Given, by_agent, checked_steps
from torchmemq.nn.meaning import name_text
from torchmemq.nn.spaces import Array
from torchmemq.nn.stored import Reading, StoredModule
from torchmemq.nn.team_arguments import (
    check_leader_uses,
    chosen_parts,
    meaning_of_team,
    numbered_as,
    sizes_of,
    with_twins,
)
from torchmemq.nn.team_conflicts import Conflict, named_conflicts
from torchmemq.nn.team_masks import AgentsMask, checked_masks, masks_by_agent, remember
from torchmemq.nn.team_twins import EarlierTeam, earlier_team, meanings_of
from torchmemq.nn.transitions import COLUMNS, columns_of
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.envs.contexts import checked_count
from torchmemq.qlearning.envs.external.bins import Bins
from torchmemq.qlearning.envs.external.named_context import NamedContext
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.estimation.base import Estimator
from torchmemq.qlearning.inputs.neighbours import may_disturb
from torchmemq.qlearning.kernels.tables import rows
from torchmemq.qlearning.leaders.base import Leader
from torchmemq.qlearning.leaders.context.leader import ContextLeader
from torchmemq.qlearning.memq.weighting import Weighting


def _learning_of(recipe: JointRecipe, seed: int, device: torch.device) -> TeamLearning:
    return (ContextLearning if recipe.algorithm_1 is None else Algorithm1Learning)(recipe, seed, device)


class MixedMEMQ(StoredModule):
    """A team of tabular agents with a *leader*, who chooses their actions together.

    It maximises the discounted sum of their rewards.
    It takes and returns dicts by agent, as a PettingZoo parallel environment does. An agent that is absent is left out.
    By default the leader learns who disturbs whom, and values a joint action as a sum of one term for each agent.

    Examples:
        >>> team = MixedMEMQ({"a": 1, "b": 1}, {"a": 2, "b": 2}, gamma=0)
        >>> seen, actions = {"a": [0] * 200, "b": [0] * 200}, {"a": [0, 0, 1, 1] * 50, "b": [0, 1, 0, 1] * 50}
        >>> team.update(seen, actions, {"a": [0, 0, 3, -1] * 50, "b": [0, 1, 0, -1] * 50}, seen)
        >>> team.eval().act({"a": 0, "b": 0})
        {'a': 1, 'b': 0}

    Args:
        observation_spaces: a dict by agent, each as for ``MEMQ``. Or a tuple of them, whose agents are 0, 1, …
            Or the ``observation_spec`` of a TorchRL environment. A team has at most 1,000 agents.
        action_spaces: the same for the actions. In TorchRL it is the ``full_action_spec``.
        gamma: the discount, from 0 to below 1.
        cousins: a list for all agents, or a dict with as many ``PowerCousin`` objects for each. With
            ``leader="exact"`` the agents get the orders 2, 3 and 5 in turn.
        seed: all of the team's randomness derives from it.
        coordinated: takes the observations, and says whether the leader must decide. By default it always does.
        context: takes the observations and the actions, and gives each agent a number that says what the others do
            to it. By default the leader learns that.
        contexts: how many values your ``context`` has, up to 32.
        interchangeable: whether all agents face the same problem, so that they may share their samples.
        epsilon: the share of random actions in training. In states that are well known, the agents divide it among them.
        bins: as for ``MEMQ``.
        device: where the tables live.
        leader: by default ``"context"``, which is ours. ``"exact"`` makes this the paper's Algorithm 1, with the paper's
            cousins and weights. A ``Leader`` of yours is an instance, or makes one from an ``EnvironmentView``.
        weighting: as for ``MEMQ``. The paper's weights make ``"exact"`` the default leader.
        estimator: an ``Estimator`` of yours, given as a leader is. ``act`` then takes one step at a time. By default the
            leader gets the true joint state.
        neighbours: who may disturb whom, as a dict by agent, a matrix or a NetworkX graph. It saves samples and time.
        twins: PettingZoo parallel environments or earlier teams, with the same agents. Each may be wrapped in a ``Twin``.
        group_map: TorchRL's ``env.group_map``, which names the agents of each group.
        **settings: those of ``MEMQ``, and ``ensemble_scale``, ``initial_value``, ``min_visits`` (1), ``rate`` (1),
            ``rate_clock`` (``"visits"``), ``rate_scale`` (10) and ``rate_power`` (0.6). Our context leader by itself has none.
    """

    _Recipe = JointRecipe
    _Learning = staticmethod(_learning_of)

    @with_usual_defaults
    def __init__(
        self,
        observation_spaces: Any,
        action_spaces: Any,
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
        group_map: Mapping[str, Sequence[Any]] | None = None,
        **settings: Any,
    ) -> None:
        agents = Agents(observation_spaces, action_spaces, bins, coordinated, group_map)
        if interchangeable and len(set(map(repr, meanings_of(agents).values()))) > 1:
            raise InputError("interchangeable=True: the agents' spaces differ. Leave it out.")
        if context is None and contexts != DEFAULT_CONTEXT.values:
            raise InputError(f"contexts={contexts!r}: it counts the values of a context of your own. Give that too.")
        limit, name = ("contexts", checked_count("contexts", contexts)), getattr(context, "__name__", context)
        models, parts = chosen_parts(agents.names, cousins, weighting, leader, estimator, settings)
        check_leader_uses(context, neighbours, parts)
        models = with_twins(models, twins, agents, seed, parts)
        recipe = JointRecipe(
            **sizes_of(agents),
            gamma=checked_discount(gamma),
            models=models,
            interchangeable=bool(interchangeable),
            context=None
            if context is None
            else Context(NamedContext(context, f"context={name}", limit, agents.codecs()), contexts),
            algorithm_1=None if parts is None else parts._asdict(),
            may_disturb=None if neighbours is None else may_disturb(neighbours, agents.names, "neighbours"),
            exact_integers=True,
        )
        place = torch.zeros(0, device=find_device(str(device))).device
        check_memory(
            max(recipe.states),
            max(recipe.actions),
            len(agents.names) * (contexts + 1) * (2 + len(recipe.models)),
            place,
        )
        super().__init__(recipe, seed, place)
        self._agents = agents
        self._note_keys(agents.groups or {str(name): [name] for name in agents.names})
        self.epsilon = epsilon
        for warning in {space.about_cuts() for space in agents.observations.values()} - {""}:
            warnings.warn(warning, stacklevel=3)

    def act(self, observations: Any, masks: Any = None, *, present: Any = None) -> Any:
        """Choose an action for each agent that has an observation. The agents explore, or after ``eval()`` are greedy.

        Args:
            observations: a dict by agent, which gets a dict; or a tuple with an entry for each agent, which gets a tuple.
            masks: by agent, as for ``MEMQ.act``.
            present: for a batch, each agent's flags of the rows that it is in. Its other rows may hold anything.
        """
        agents = self._agents
        if isinstance(observations, tuple | list):
            actions = self.act(agents.named(observations, "observations"), masks, present=present)
            return tuple(actions[name] for name in agents.positions or agents.names)
        return self._act(observations, agents.named(masks, "masks"), agents.named(present, "present"))

    @with_usual_defaults
    def update(
        self,
        observations: Any,
        actions: Any,
        rewards: Any,
        next_observations: Any,
        terminations: Any = False,
        *,
        masks: Any = None,
        next_masks: Any = None,
        present: Any = None,
    ) -> None:
        """Learn from one joint step, or a batch. An episode that was only cut short has no ``terminations``.

        Each argument is by agent, as in ``act``. ``rewards`` may also be the one reward of the team, which each agent
        then gets. ``terminations`` may be one flag for all, or hold one under ``"__all__"``.
        """
        agents = self._agents
        given = by_agent(agents, Given(observations, actions, rewards, next_observations, terminations, present))
        steps, flags = self._checked(given, agents.named(masks, "masks"), agents.named(next_masks, "next_masks"))
        learning = self._bound()
        if len(steps.state) == 1 and not flags and len(learning.waiting) + 1 < learning.block:
            learning.add_one(steps.rows()[0])
            return
        with self._all_or_nothing("update", may_fail=learning.may_fail(len(steps.state))):
            remember(learning, flags)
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
                Or a batch from a TorchRL collector.
            columns: as for ``MEMQ.fit``.
            caution: as for ``MEMQ.fit``.
            logger: for any of the agents, its rule as a function of its own observation.
        """
        with progress.shown("fit"):
            caution, agents, present, stays = checked_caution(caution), self._agents, None, None
            if is_collected := tensordicts.is_collected(transitions):
                groups = self._groups_in(transitions)
                tables, present, stays = team_tensordicts.collected(
                    transitions, groups, agents.observations, agents.actions
                )
                tables = {name: columns_of(table) for name, table in tables.items()}
            else:
                tables = agents.logs(transitions, columns)
            *given, masks, next_masks = (
                {name: table[column] for name, table in tables.items() if column in table}
                for column in (*COLUMNS, "mask", "next_mask")
            )
            steps, flags = self._checked(Given._make([*given, present, stays]), masks, next_masks)
            rule = None if logger is None else self._agents.rules(logger, steps)
            with self._all_or_nothing("fit"):
                remember(self._learning, flags)
                self._learning.fit(steps.rows(), caution, rule, is_from_workers=is_collected and self._is_shared)
        return self

    @with_usual_defaults
    def forward(self, observations: Any, masks: ByAgent | None = None) -> Any:
        """Call ``act``. In a TensorDict, each agent's ``observation`` and any ``action_mask`` get an ``action`` beside them."""
        if not is_tensor_collection(tensordict := observations):
            return self.act(observations, masks)
        self._draw_apart()
        agents, groups = self._agents, self._groups_in(tensordict)
        seen, masks, present = team_tensordicts.to_act_on(tensordict, groups, agents.observations, agents.actions)
        state, batch = agents.states(seen, present)
        explores = self.training and interaction_type() in (None, InteractionType.RANDOM)
        numbers = self._choices(state, agents.coordinated(seen, state, batch), masks, explores=explores)
        team_tensordicts.write_actions(tensordict, groups, agents.actions, numbers)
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
        """List who disturbs whom, from the strongest, or give ``None`` if the context is the same action or your own.

        Each conflict has an ``agent`` and its ``action``, the ``other`` and the ``others_action``, and a ``strength``.
        """
        return named_conflicts(self._agents, self._context_leader("conflicts"))

    @with_usual_defaults
    def as_twin(self) -> EarlierTeam:
        """Return the team's joint steps, as ``Twin`` reads them. A team with more than 65,536 is refused."""
        return earlier_team(self._agents, self._context_leader("A team as a twin").recent)

    def _context_leader(self, asked: str) -> ContextLeader:
        learner = self._bound().caught_up()
        if not isinstance(leader := getattr(learner, "leader", learner), ContextLeader):
            raise InputError(f'{asked}: only leader="context" keeps what that needs. Use that leader.')
        return leader

    def __repr__(self) -> str:
        return f"{type(self).__name__}(agents={self._agents.names}, gamma={self._learning.recipe.gamma})"

    def _note_keys(self, groups: team_tensordicts.Groups) -> None:
        agents = self._agents
        self.in_keys, self.out_keys = (
            team_tensordicts.keys_of(groups, spaces, kind)
            for spaces, kind in ((agents.observations, "observation"), (agents.actions, "action"))
        )

    def _groups_in(self, tensordict: Any) -> team_tensordicts.Groups:
        agents = self._agents
        if agents.groups is None:
            self._note_keys(groups := team_tensordicts.groups_in(tensordict, agents.positions or agents.names))
            return groups
        return agents.groups

    def _readings(self, agents: list[str]) -> Iterator[Reading]:
        ours, recipe = self._agents, self._learning.recipe
        texts = [name_text(name) for name in ours.names]
        order = (
            [texts.index(text) for text in agents] if sorted(agents) == sorted(set(texts)) else list(range(len(texts)))
        )
        for exact_integers in (recipe.exact_integers, not recipe.exact_integers):
            arranged = ours.arranged([ours.names[place] for place in order], exact_integers)
            numbered = numbered_as(recipe, arranged, order)._replace(exact_integers=exact_integers)
            yield Reading(meaning_of_team(numbered, arranged), numbered, {"_agents": arranged})

    def _checked(
        self, given: Given, masks: ByAgent | None, next_masks: ByAgent | None
    ) -> tuple[JointSteps, list[AgentsMask]]:
        """Return the joint steps, and the masks of their states and next states."""
        agents, flags = self._agents, []
        steps = checked_steps(agents, given)
        for argument, of_agents, observations, state in (
            ("masks", masks, given.observations, steps.state),
            ("next_masks", next_masks, given.next_observations, steps.next_state),
        ):
            if of_agents is not None or agents.with_masks:
                found = masks_by_agent(agents, of_agents, argument, observations)
                flags += checked_masks(agents, found, argument, state, self._learning.device)
        if (context := self._learning.recipe.context) is not None:
            context.of(torch.from_numpy(steps.state), torch.from_numpy(steps.action))
        return steps, flags

    @with_usual_defaults
    def _act(self, observations: ByAgent, masks: ByAgent | None, present: ByAgent | None) -> dict[Any, Any]:
        agents, learning = self._agents, self._bound()
        if not agents.present(observations, "observations"):
            return {}
        if present is not None:
            agents.present(present, "present")
        numbers, batch = agents.states(observations, present)
        masks, coordinated = (
            masks_by_agent(agents, masks, "masks", observations),
            agents.coordinated(observations, numbers, batch),
        )
        is_plain = self.training and not batch and not masks
        if is_plain and (quick := learning.explored_once(numbers, coordinated, self.epsilon)) is not None:
            return agents.elements(observations, quick)
        chosen = self._choices(numbers, coordinated, masks, explores=self.training)
        return {
            name: agents.actions[name].like(observations[name], chosen[name].reshape(batch))
            for name in agents.positions or agents.names
            if name in observations
        }

    def _choices(self, numbers: Array, coordinated: Array, masks: ByAgent, *, explores: bool) -> dict[Any, Array]:
        """Return the numbers of each agent's actions, in the states ``numbers[step, agent]``."""
        agents, learning = self._agents, self._bound()
        flags = checked_masks(agents, masks, "masks", numbers, learning.device)
        state, is_led = (torch.from_numpy(part)[None].to(learning.device) for part in (numbers, coordinated))
        if explores:
            remember(learning, flags)
        allowed = rows(learning.action_mask, state)
        for mask in flags:
            allowed[0, mask.is_known, mask.agent] = mask.allowed
        action = learning.greedy(state, is_led, allowed if flags else None, explores=explores)
        if explores:
            action = learning.explored(state, action, allowed, self.epsilon)
        else:
            action = learning.cautious(state, is_led, action, allowed)
        return dict(zip(agents.names, np.where(numbers >= 0, action[0].cpu().numpy(), 0).T, strict=True))
