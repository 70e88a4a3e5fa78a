"""``torchmemq.MEMQ``."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from tensordict import is_tensor_collection
from tensordict.nn.probabilistic import InteractionType, interaction_type
from torch import Tensor

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import find_device
from torchmemq.core.kernels.dispatch import as_array
from torchmemq.core.settings.errors import InputError
from torchmemq.nn import tensordicts
from torchmemq.nn.arguments import chosen, is_batched, recipe_of
from torchmemq.nn.spaces import Array, Space
from torchmemq.nn.stored import StoredModule
from torchmemq.nn.transitions import COLUMNS, FLAGS, NUMBERS, Transitions, checked_mask, checked_transitions, columns_of
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.cousins.sources import counted
from torchmemq.qlearning.envs.external.bins import Bins, about_open_ends
from torchmemq.qlearning.memq.weighting import Weighting
from torchmemq.qlearning.tables.finite_model import LARGEST_COST
from torchmemq.qlearning.tables.ptt import MAX_DENSE_ELEMENTS
from torchmemq.qlearning.tables.sparse_model import SparseModel

ENSEMBLES_EPSILON = 0.3
"""The paper's ensemble explores by random actions alone."""


class MEMQ(StoredModule):
    """Tabular Q-learning with digital cousins, for one agent. It maximises the discounted reward.

    >>> agent = MEMQ(observation_space=1, action_space=2)
    >>> agent.update(observation=[0, 0], action=[0, 1], reward=[1.0, 3.0], next_observation=[0, 0], terminated=True)
    >>> agent.eval().act(0)
    1

    Args:
        observation_space, action_space: a size, a tuple of sizes, a Gymnasium space or a TorchRL spec.
        cousins: by default a ``StructureCousin``, if the observation has parts.
        twins: simulators to add to the cousins. Each is a ``Twin``, a ``Family``, or anything that a ``Twin`` takes.
        weighting: the name of a built-in one, or a ``Weighting``. By default the paper's cousins get the paper's
            ``distance``, and any others the ``evidence``.
        epsilon: the share of random actions in training, an attribute that may be changed at any time. By default it is 0,
            as the agent seeks out what it does not know, and with the paper's weights it is 0.3.
        bins: how a ``Box`` is cut: a count, or for each dimension of the observation a count or a list of cuts.
        initial_value: the least that the agent hopes of an action that it has not tried. With the paper's weights the
            tables start there, and by default at 0.
        settings: ``backup``, ``updates``, ``replay``, ``pool_actions``, ``tau`` and ``tau_scale``, as in ``cousins``.
    """

    @with_usual_defaults
    def __init__(
        self,
        observation_space: Any,
        action_space: Any,
        gamma: float = 0.95,
        cousins: Sequence[Cousin] | None = None,
        seed: int = 0,
        *,
        twins: Sequence[Any] = (),
        weighting: str | Weighting | None = None,
        epsilon: float | None = None,
        bins: Bins = None,
        initial_value: float | None = None,
        device: str | torch.device = "cpu",
        **settings: Any,
    ) -> None:
        observations = Space(observation_space, "observation", bins)
        actions = Space(action_space, "action", bins if isinstance(bins, int) else None)
        cousins, weighting = chosen(cousins, twins, weighting, observations)
        place = torch.zeros(0, device=find_device(str(device))).device
        recipe = recipe_of((observations, actions), gamma, cousins, weighting, initial_value, settings, bins, place)
        super().__init__(recipe, seed, place)
        self.in_keys, self.out_keys = ["observation"], ["action"]
        self._observations = observations
        self._actions = actions
        self._cousins = cousins
        self.epsilon = (0.0 if weighting == "evidence" else ENSEMBLES_EPSILON) if epsilon is None else epsilon
        if not np.iterable(bins) and (warning := about_open_ends(observations.edges, "bins")):
            warnings.warn(warning, stacklevel=3)

    def act(self, observation: Any, mask: Any = None) -> Any:
        """Choose an exploring action, or after ``eval()`` the greedy one. A batch gets a batch, and a tensor a tensor.

        Args:
            mask: a flag for each action that is allowed. In training it is remembered for that observation.
        """
        return self._act(observation, mask, explores=self.training)

    @with_usual_defaults
    def update(
        self,
        observation: Any,
        action: Any,
        reward: Any,
        next_observation: Any,
        terminated: Any = False,
        *,
        mask: Any = None,
        next_mask: Any = None,
    ) -> None:
        """Learn from one sample, or a batch. An episode that was only cut short has not ``terminated``."""
        state = self._observations.number(observation)
        reached = self._observations.number(next_observation)
        taken = self._actions.number(action)
        is_plain = isinstance(reward, NUMBERS) and isinstance(terminated, FLAGS)
        is_quick = is_plain and mask is None and next_mask is None and abs(reward) <= LARGEST_COST
        if is_quick and state is not None and taken is not None and reached is not None:
            self._bound().add_one((state, taken, -float(reward), -1 if terminated else reached))
        else:
            given = observation, action, reward, next_observation, terminated
            self._bound().add(self._accepted(*given, mask=mask, next_mask=next_mask).rows())

    @with_usual_defaults
    def fit(self, transitions: Any) -> Self:
        """Add logged samples to those it has, and plan on all of them until the values settle.

        Args:
            transitions: a dict of arrays, a TensorDict or a table, with the arguments of ``update`` as its names. Or a
                batch from a TorchRL collector.
        """
        if is_tensor_collection(transitions) and transitions.get("next", None) is not None:
            transitions = tensordicts.collected_columns(transitions, self._observations, self._actions)
        columns = columns_of(transitions)
        masks = {"mask": columns.get("mask"), "next_mask": columns.get("next_mask")}
        accepted = self._accepted(*(columns[name] for name in COLUMNS), **masks)
        if not len(accepted.state):
            raise InputError("transitions is empty. Give at least one sample.")
        self._bound().fit(accepted.rows())
        return self

    def forward(self, observation: Any, mask: Any = None) -> Any:
        """Call ``act``. A TensorDict gets an ``action`` for its ``observation``, within any ``action_mask``."""
        if not is_tensor_collection(tensordict := observation):
            return self.act(observation, mask)
        explores = self.training and interaction_type() in (None, InteractionType.RANDOM)
        seen = tensordicts.read(tensordict, "observation", self._observations)
        action = self._act(seen, tensordict.get("action_mask", None), explores=explores)
        mirrors = self._actions.is_gymnasiums and tensordicts.is_one_hot(tensordict, "observation", self._observations)
        if self._actions.is_one_hot or (mirrors and self._actions.shape == ()):
            action = torch.nn.functional.one_hot(action, self._actions.size)
        return tensordict.set("action", action)

    @property
    @with_usual_defaults
    def q_values(self) -> Tensor:
        """Give the table of the greedy policy, as ``[state, action]`` in rewards."""
        learning = self._bound()
        every_state = torch.arange(self._observations.size, device=learning.device)
        return self._in_rewards(learning.greedy_costs(every_state))

    @property
    @with_usual_defaults
    def q_tables(self) -> Tensor:
        """Give the table of the real samples alone, and then each cousin's, as ``[environment, state, action]``."""
        tables = self._bound().caught_up().tables_by_environment()
        return torch.stack([self._in_rewards(tables[n].values[0, 0]) for n in self._environments()])

    @property
    @with_usual_defaults
    def weights(self) -> Tensor:
        """Give how much each of ``q_tables`` counts, as ``[environment]``."""
        learning = self._bound()
        return learning.caught_up().weights(learning.steps).flatten()[self._environments()].to(self._dtype)

    @property
    @with_usual_defaults
    def counts(self) -> Tensor:
        """Sparse, ``[state, action, next state]``: how often each was seen. The last next state is termination."""
        states, ptt = self._observations.size, self._bound().caught_up().ptt
        state, action, next_state, count, *_ = ptt.transitions(0)
        index = torch.stack([state, action, next_state % (states + 1)])
        shape = (states, self._actions.size, states + 1)
        return torch.sparse_coo_tensor(index, count, shape, check_invariants=False).coalesce()

    @property
    @with_usual_defaults
    def ptt(self) -> Tensor:
        """Give the estimated probabilities ``[state, action, next state]``. A row lacks the chance of termination."""
        if (counts := self.counts).numel() > MAX_DENSE_ELEMENTS:
            raise InputError(f"A dense PTT would have more than {MAX_DENSE_ELEMENTS:,} elements. Read counts instead.")
        dense = counts.to_dense()
        return (dense[..., :-1] / dense.sum(-1, keepdim=True).clamp(min=1)).to(self._dtype)

    @property
    def cousin_names(self) -> list[str]:
        """List the cousins in the order of ``q_tables`` and ``weights``, where they follow the real samples."""
        blends = getattr(self._learning.memq, "blends", None)
        return [cousin.name for cousin in (blends[0].cousins if blends else self._cousins)]

    @with_usual_defaults
    def measures(self) -> dict[str, float]:
        """Report what the samples say of each cousin, under the names that a run has for these measures."""
        learning = self._bound()
        return {name: float(value) for name, value in learning.caught_up().measures(learning.steps).items()}

    @with_usual_defaults
    def as_twin(self) -> SparseModel:
        """Return the agent's samples so far, as the model that ``Twin`` reads."""
        state, action, next_state, count, cost, _ = self._bound().caught_up().ptt.transitions(0)
        return counted(state, action, next_state, count, cost, (self._observations.size, self._actions.size))

    @with_usual_defaults
    def state_of(self, observation: Any) -> Tensor:
        """Return the row of ``q_values`` for each observation."""
        return torch.as_tensor(self._observations.numbers(observation, "observation"), device=self._learning.device)

    def __repr__(self) -> str:
        sizes = f"states={self._observations.size}, actions={self._actions.size}, gamma={self._learning.recipe.gamma}"
        return f"{type(self).__name__}({sizes}, cousins={self.cousin_names})"

    def _environments(self) -> list[int]:
        """Return the learner's numbers for the real environment and for the cousins, in the order that they were given."""
        if (weighting := self._learning.recipe.settings["weighting"]) == "evidence":
            return list(range(1 + len(self.cousin_names)))
        in_memq = sorted(range(len(self._cousins)), key=lambda n: not is_batched(self._cousins[n], weighting))
        return [0, *(1 + in_memq.index(n) for n in range(len(in_memq)))]

    def _in_rewards(self, costs: Tensor) -> Tensor:
        return (0 - costs).to(self._dtype)

    @with_usual_defaults
    def _act(self, observation: Any, mask: Any, *, explores: bool) -> Any:
        learning = self._bound()
        actions = self._actions
        state = self._observations.number(observation)
        if state is None:
            return self._act_on_batch(observation, mask, explores=explores)
        allowed = learning.allowed.get(state) or range(actions.size)
        if mask is not None:
            allowed = np.flatnonzero(checked_mask(mask, "mask", (), actions.size)).tolist()
            if explores:
                learning.allow(state, allowed)
        table = (learning.memq.exploring if explores else learning.caught_up().acting).values
        costs = (as_array(table) if table.is_cpu else table)[0, 0, state].tolist()
        if explores:
            return actions.element(learning.exploration.one(costs, allowed, self.epsilon))
        least_cost = min(costs[action] for action in allowed)
        if costs.count(least_cost) > 1:
            costs = learning.greedy_costs(torch.tensor([state], device=learning.device))[0].tolist()
        return actions.element(min(allowed, key=costs.__getitem__))

    def _act_on_batch(self, observation: Any, mask: Any, *, explores: bool) -> Any:
        learning = self._bound()
        numbers = self._observations.numbers(observation, "observation")
        state = torch.from_numpy(numbers.ravel()).to(learning.device)
        allowed = learning.action_mask[0, 0, state]
        if mask is not None:
            flags = checked_mask(mask, "mask", numbers.shape, self._actions.size)
            allowed = torch.from_numpy(flags).to(learning.device)
            if explores:
                self._remember(numbers.ravel(), flags)
        if explores:
            costs = learning.memq.exploring.values[0, 0, state].masked_fill(~allowed, torch.inf)
            is_greedy = costs == costs.amin(-1, keepdim=True)
            numbered = learning.exploration.many(is_greedy, allowed, self.epsilon)
        else:
            numbered = learning.greedy_costs(state).masked_fill(~allowed, torch.inf).argmin(-1)
        return self._actions.like(observation, numbered.cpu().numpy().reshape(numbers.shape))

    def _accepted(self, *given: Any, mask: Any = None, next_mask: Any = None) -> Transitions:
        """Check the samples. Their masks are remembered only once everything has passed."""
        transitions, batch = checked_transitions(self._observations, self._actions, *given)
        masks = [
            (state, checked_mask(flags, name, batch, self._actions.size, needed=state >= 0))
            for name, flags, state in (
                ("mask", mask, transitions.state),
                ("next_mask", next_mask, transitions.next_state),
            )
            if flags is not None
        ]
        for state, flags in masks:
            self._remember(state[state >= 0], flags[state >= 0])
        return transitions

    def _remember(self, state: Array, flags: Array) -> None:
        for row in np.unique(np.column_stack([state, flags]), axis=0):
            self._learning.allow(int(row[0]), np.flatnonzero(row[1:]).tolist())
