"""``torchmemq.MixedMEMQ``."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from tensordict import is_tensor_collection
from tensordict.nn.probabilistic import InteractionType, interaction_type
from torch import Tensor

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import find_device
from torchmemq.core.settings.errors import InputError
from torchmemq.nn import tensordicts
from torchmemq.nn.arguments import check_memory, checked_cousins, checked_discount
from torchmemq.nn.by_agent import Agents, ByAgent
from torchmemq.nn.joint_learning import JointLearning, JointRecipe, JointSteps
from torchmemq.nn.spaces import Array, as_numbers
from torchmemq.nn.stored import StoredModule
from torchmemq.nn.transitions import COLUMNS, checked_mask, columns_of
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.cousins.structure import StructureCousin
from torchmemq.qlearning.envs.contexts import checked_count
from torchmemq.qlearning.envs.external.bins import Bins
from torchmemq.qlearning.envs.external.codec import common_parts
from torchmemq.qlearning.envs.external.named_context import NamedContext
from torchmemq.qlearning.kernels.tables import rows
from torchmemq.qlearning.tables.terms import DEFAULT_CONTEXT, Context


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
        cousins: those of the leader's terms, whose action is an action with its context.
        coordinated: takes the observations, and says whether the leader must decide. By default it always does.
        context: takes the observations and the actions, and gives each agent a number below ``contexts``.
        interchangeable: whether all agents face the same problem, so that they may share their terms.
        epsilon: the share of random actions in training. In states that are well known, the agents divide it among them.
    """

    _Recipe, _Learning = JointRecipe, JointLearning

    @with_usual_defaults
    def __init__(
        self,
        observation_spaces: ByAgent,
        action_spaces: ByAgent,
        gamma: float = 0.95,
        cousins: Sequence[Cousin] | None = None,
        seed: int = 0,
        *,
        coordinated: Callable[[ByAgent], Any] | None = None,
        context: Callable[[ByAgent, ByAgent], ByAgent] | None = None,
        contexts: int = DEFAULT_CONTEXT.values,
        interchangeable: bool = False,
        epsilon: float = 0.5,
        bins: Bins = None,
        device: str | torch.device = "cpu",
    ) -> None:
        agents = Agents(observation_spaces, action_spaces, bins, coordinated)
        codecs = {name: (agents.observations[name].codec, agents.actions[name].codec) for name in agents.names}
        if interchangeable and len(set(codecs.values())) > 1:
            raise InputError("interchangeable=True: the agents' spaces differ. Leave it out.")
        if context is None and contexts != DEFAULT_CONTEXT.values:
            raise InputError(f"contexts={contexts!r}: it counts the values of a context of your own. Give that too.")
        limit, name = ("contexts", checked_count("contexts", contexts)), getattr(context, "__name__", context)
        recipe = JointRecipe(
            states=tuple(space.size for space in agents.observations.values()),
            actions=tuple(space.size for space in agents.actions.values()),
            parts=common_parts([space.codec for space in agents.observations.values()]),
            gamma=checked_discount(gamma),
            models=[StructureCousin()] if cousins is None else copy.deepcopy(checked_cousins(cousins)),
            interchangeable=bool(interchangeable),
            context=None
            if context is None
            else Context(NamedContext(context, f"context={name}", limit, codecs), contexts),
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
        """An action for each agent that has an observation. They explore, or after ``eval()`` are greedy."""
        return self._act(observations, masks, explores=self.training)

    @with_usual_defaults
    def update(
        self,
        observations: ByAgent,
        actions: ByAgent,
        rewards: ByAgent,
        next_observations: ByAgent,
        terminations: ByAgent | bool = False,
        *,
        masks: ByAgent | None = None,
        next_masks: ByAgent | None = None,
    ) -> None:
        """Learn from one joint step, or a batch. An episode that was only cut short has no ``terminations``."""
        given = observations, actions, rewards, next_observations, terminations
        self._bound().add(self._accepted(given, masks, next_masks))

    @with_usual_defaults
    def fit(self, transitions: ByAgent) -> Self:
        """Add logged joint steps, and plan on all of them. Each agent has a table of them, as ``MEMQ.fit`` takes it."""
        tables = {name: columns_of(transitions[name]) for name in self._agents.present(transitions, "transitions")}
        *given, masks, next_masks = (
            {name: table[column] for name, table in tables.items() if column in table}
            for column in (*COLUMNS, "mask", "next_mask")
        )
        self._bound().fit(self._accepted(given, masks, next_masks))
        return self

    def forward(self, observations: Any, masks: ByAgent | None = None) -> Any:
        """``act``. In a TensorDict, each agent's ``observation`` and any ``action_mask`` get an ``action`` beside them."""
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
        """Each agent's terms ``[state, action, context]``, in rewards. The last context is that of an uncoordinated state."""
        table, agents = self._bound().caught_up().table, self._agents
        terms = (0 - table.terms.values[0]).unflatten(-1, (-1, table.context.width)).to(self._dtype)
        return {
            name: own[: agents.observations[name].size, : agents.actions[name].size]
            for name, own in zip(agents.names, terms, strict=True)
        }

    @with_usual_defaults
    def measures(self) -> dict[str, float]:
        """What the samples say of the cousins and of the context, under the names that a run reports."""
        leader = self._bound().caught_up()
        found = leader.measures(len(self._agents.names)) | {
            "coordinated_share": leader.reports / max(1, leader.recent.count)
        }
        return {name: float(value) for name, value in found.items()}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(agents={self._agents.names}, gamma={self._learning.recipe.gamma})"

    def _masks(self, masks: ByAgent | None, argument: str, state: Array) -> list[tuple[int, Tensor, Tensor]]:
        """For each agent that has one: its number, the steps that it is there in, and its flags in those."""
        found, agents, device = [], self._agents, self._learning.device
        for name in agents.present({} if masks is None else masks, argument):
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

    def _remember(self, masks: list[tuple[int, Tensor, Tensor]], state: Array) -> None:
        for agent, is_there, flags in masks:
            self._learning.allow(agent, torch.from_numpy(state[:, agent]).to(flags.device)[is_there], flags)

    def _accepted(self, given: Sequence[Any], masks: ByAgent | None, next_masks: ByAgent | None) -> JointSteps:
        """The masks are remembered only once everything has passed."""
        steps = self._agents.steps(*given)
        now, then = self._masks(masks, "masks", steps.state), self._masks(next_masks, "next_masks", steps.next_state)
        if (context := self._learning.recipe.context) is not None:
            context.of(torch.from_numpy(steps.state), torch.from_numpy(steps.action))
        self._remember(now, steps.state)
        self._remember(then, steps.next_state)
        return steps

    @with_usual_defaults
    def _act(self, observations: ByAgent, masks: ByAgent | None, *, explores: bool) -> dict[Any, Any]:
        agents, learning = self._agents, self._bound()
        if not agents.present(observations, "observations"):
            return {}
        numbers, batch = agents.states(observations)
        flags, coordinated = self._masks(masks, "masks", numbers), agents.coordinated(observations, numbers, batch)
        state, is_led = (torch.from_numpy(part)[None].to(learning.device) for part in (numbers, coordinated))
        if explores:
            self._remember(flags, numbers)
        allowed = rows(learning.action_mask, state)
        for agent, is_there, own in flags:
            allowed[0, is_there, agent] = own
        leader = learning.leader if explores else learning.caught_up()
        action = leader.greedy(state, is_led, allowed if flags else None)
        if explores:
            action = learning.explored(state, action, allowed, self.epsilon)
        chosen = dict(zip(agents.names, action[0].cpu().numpy().T, strict=True))
        return {
            name: agents.actions[name].like(observations[name], chosen[name].reshape(batch))
            for name in agents.names
            if name in observations
        }
