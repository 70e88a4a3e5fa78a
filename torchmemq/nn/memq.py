"""``torchmemq.MEMQ``."""

import copy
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
from torchmemq.core.kernels.dispatch import as_array
from torchmemq.core.settings.errors import InputError
from torchmemq.nn import tensordicts
from torchmemq.nn.arguments import CAUTION, chosen, is_batched, numbered_as, recipe_of
from torchmemq.nn.assessing import assessed
from torchmemq.nn.assessment import Assessment
from torchmemq.nn.fit_arguments import checked_log
from torchmemq.nn.learning import Learning
from torchmemq.nn.meaning import Meaning, of_spaces
from torchmemq.nn.resets import ResetWatch
from torchmemq.nn.spaces import Array, Space, spaces_of
from torchmemq.nn.stored import Reading, StoredModule
from torchmemq.nn.transitions import FLAGS, NUMBERS, checked_mask, checked_samples
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.cousins.sources import counted
from torchmemq.qlearning.envs.external.bins import Bins
from torchmemq.qlearning.envs.external.layout import MASK
from torchmemq.qlearning.memq.mixture import labels_of
from torchmemq.qlearning.memq.weighting import Weighting
from torchmemq.qlearning.tables.finite_model import LARGEST_COST
from torchmemq.qlearning.tables.ptt import MAX_DENSE_ELEMENTS
from torchmemq.qlearning.tables.sparse_model import SparseModel

BLIND_EPSILON = 0.3
"""For an agent that cannot seek out the unknown: the paper's ensemble, and one that hears of its actions only in batches."""


class MEMQ(StoredModule):
    """A tabular agent with discrete actions, which learns from few samples. It maximises the discounted reward.

    By default it is model-based. It counts the transitions, fills the gaps with *cousins*, and plans on the result. A
    cousin is a model of the environment: one that is learned from the parts of the state, or a simulator of yours.
    With a ``PowerCousin``, it runs the Q-learning ensemble of Bozkus and Mitra instead.

    Call ``act`` and ``update`` in your own loop, and ``eval()`` for the greedy policy.

    Examples:
        >>> import gymnasium
        >>> env = gymnasium.make("CliffWalking-v1")
        >>> agent = MEMQ(env.observation_space, env.action_space)
        >>> observation, _ = env.reset(seed=0)
        >>> for _ in range(2000):
        ...     action = agent.act(observation)
        ...     reached, reward, terminated, truncated, _ = env.step(action)
        ...     agent.update(observation, action, reward, reached, terminated)
        ...     observation = env.reset()[0] if terminated or truncated else reached
        >>> agent.eval().act(36)  # At the start it goes up, away from the cliff.
        0

    To learn from a log, call ``fit``. ``assess`` says whether that policy is better than the rule that made the log.
    ``q_values`` is the learned table. Save the agent with ``state_dict``, as any torch module.

    Args:
        observation_space: a size, a tuple of sizes, a Gymnasium space or a TorchRL spec, with at most 2²⁴ elements.
            An observation that is a dict may hold an ``action_mask``.
        action_space: the same, for the actions.
        gamma: the discount, from 0 to below 1.
        cousins: a list of ``Cousin`` objects, which are copied. By default it holds a ``StructureCousin``, if the
            observation has parts.
        seed: all of the agent's randomness derives from it.
        twins: simulators to add to the cousins. Each is a ``Twin``, a ``Family``, or anything that a ``Twin`` takes.
        weighting: ``"evidence"`` weighs the cousins by cross-validation. ``"distance"`` is the paper's rule, and the
            default beside a ``PowerCousin``. It may also be ``"jensen_shannon"``, or a ``Weighting`` of yours.
        epsilon: the share of random actions in training, an attribute that may be changed at any time. By default it
            is 0, as the agent explores by optimism. It is 0.3 with the paper's weights, in a collector, and from a
            ``fit`` to the next ``update``.
        bins: how a ``Box`` is cut: a count, or for each dimension of the observation a count or a list of cuts.
            By default a real dimension gets 10, and each whole number its own.
        initial_value: the least value that an untried action gets while exploring. With the paper's weights the
            tables start there, and by default at 0.
        device: where the tables live.
        **settings: ``pool_actions``, and for the paper's weights ``backup``, ``updates``, ``replay``, ``tau`` and
            ``tau_scale``. They are those of the command line's group ``cousins``. Here ``tau_scale`` counts samples,
            and ``"auto"`` is the size of the table.

    Raises:
        InputError: for any argument or sample that cannot be used. The agent is then as it was.
    """

    _reset_watch = ResetWatch()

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
        observations, actions = spaces_of(observation_space, action_space, bins)
        cousins, weighting = chosen(cousins, twins, weighting, observations)
        place = torch.zeros(0, device=find_device(str(device))).device
        recipe = recipe_of((observations, actions), gamma, cousins, weighting, initial_value, settings, bins, place)
        super().__init__(recipe, seed, place)
        self.in_keys, self.out_keys = (
            tensordicts.keys_of(observations, "observation"),
            tensordicts.keys_of(actions, "action"),
        )
        self._observations = observations
        self._actions = actions
        self._cousins = cousins
        self.epsilon = (0.0 if weighting == "evidence" else BLIND_EPSILON) if epsilon is None else epsilon
        self._has_default_epsilon = epsilon is None
        if warning := observations.about_cuts():
            warnings.warn(warning, stacklevel=3)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        bins = self._learning.recipe.bins
        self._observations.name_released("observation", bins)
        self._actions.name_released("action", bins if isinstance(bins, int) else None)

    def act(self, observation: Any, mask: Any = None) -> Any:
        """Choose an exploring action, or after ``eval()`` the greedy one. A batch gets a batch, and a tensor a tensor.

        Args:
            observation: one element of the space, or a batch of them.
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
        """Learn from one sample, or from a batch of them.

        Args:
            observation: as the environment gave it. The other arguments have its batch.
            action: the one that was taken, which need not be the agent's own choice.
            reward: a finite number.
            next_observation: where the step led, before any reset. It is not read after termination.
            terminated: whether the episode came to its end. One that was only cut short has not.
            mask: a flag for each action that was allowed. The agent plans with those that any mask has allowed.
            next_mask: the same at the next observation.
        """
        state = self._observations.number(observation)
        reached = self._observations.number(next_observation)
        taken = self._actions.number(action)
        is_plain = isinstance(reward, NUMBERS) and isinstance(terminated, FLAGS)
        is_quick = is_plain and mask is None and next_mask is None and abs(reward) <= LARGEST_COST
        if is_quick and state is not None and taken is not None and reached is not None:
            row, learning = (state, taken, -float(reward), -1 if terminated else reached), self._bound()
            if len(learning.waiting) + 1 < learning.block:
                learning.add_one(row)
            else:
                with self._all_or_nothing("update", may_fail=learning.may_fail(1)):
                    learning.add_one(row)
            return
        given = observation, action, reward, next_observation, terminated
        transitions, masks = checked_samples(*self._spaces, given, mask, next_mask)
        self._reset_watch = self._reset_watch.after(transitions, self._observations, next_observation)
        with self._all_or_nothing("update", may_fail=self._learning.may_fail(len(transitions.state))):
            self._learning.remember(masks)
            self._bound().add(transitions.rows())

    @with_usual_defaults
    def fit(
        self,
        transitions: Any,
        *,
        columns: Mapping[str, Any] | None = None,
        caution: float = CAUTION,
        logger: Callable[[Any], Any] | None = None,
    ) -> Self:
        """Add a log to the samples, and plan on them all. The greedy policy keeps to the logger unless a gain is beyond doubt.

        Args:
            transitions: a dict of arrays, a TensorDict, a table or the path of one, with the arguments of ``update`` as its
                names. An ``episode`` may take the place of ``next_observation``. Or a batch from a TorchRL collector.
            columns: your own heading for any of these roles, or a list with one for each part. There are also the roles
                ``cost``, in place of ``reward``, and ``time``, which orders an episode's rows.
            caution: by how many standard errors an action must beat the logger's choice. With 0 the log's actions count
                for nothing, and untried ones may be chosen.
            logger: the rule that made the log, as a function from an observation to an action. It is the fallback, also
                in the states that the log lacks. By default the logger's choices are read from the log.
        """
        with progress.shown("fit"):
            log = checked_log(self._spaces, transitions, columns, caution, logger)
            with self._all_or_nothing("fit"):
                self._learning.fit_log(log, is_from_workers=log.is_collected and self._is_shared)
        return self

    @with_usual_defaults
    def assess(
        self,
        transitions: Any,
        *,
        columns: Mapping[str, Any] | None = None,
        caution: float = CAUTION,
        logger: Callable[[Any], Any] | None = None,
    ) -> Assessment:
        """Say whether the policy that ``fit`` makes of a log is better than the logger. The arguments are those of ``fit``.

        It fits new agents with this one's settings and masks, and none of its samples. This one stays as it is.
        """

        def as_agent(learning: Learning) -> MEMQ:
            agent = copy.deepcopy(self)
            agent._take(learning)
            return agent.eval()

        with progress.shown("assess"):
            log = checked_log(self._spaces, transitions, columns, caution, logger)
            return assessed(self._bound(), log, self._spaces, as_agent)

    @with_usual_defaults
    def forward(self, observation: Any, mask: Any = None) -> Any:
        """Call ``act``. A TensorDict gets an ``action`` for its ``observation``, within any ``action_mask``."""
        if not is_tensor_collection(tensordict := observation):
            return self.act(observation, mask)
        explores = self.training and interaction_type() in (None, InteractionType.RANDOM)
        self._draw_apart()
        seen, epsilon = (
            tensordicts.read(tensordict, "observation", self._observations),
            self._epsilon(is_collected=True),
        )
        numbers = self._choices(seen, tensordict.get(MASK, None), epsilon, explores=explores)
        return tensordicts.with_actions(tensordict, self._spaces, numbers)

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
        cousins = blends[0].cousins if blends else self._cousins
        names = [cousin.name for cousin in cousins]
        return [
            name if names.count(name) == 1 else label for name, label in zip(names, labels_of(cousins), strict=True)
        ]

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

    @property
    def _spaces(self) -> tuple[Space, Space]:
        return self._observations, self._actions

    def _readings(self, agents: list[str]) -> Iterator[Reading]:
        recipe = self._learning.recipe
        for exact_integers in (recipe.exact_integers, not recipe.exact_integers):
            observations, actions = spaces = tuple(space.recut(exact_integers) for space in self._spaces)
            learner = {"weighting": "evidence" if recipe.settings["weighting"] == "evidence" else "the paper's"}
            meaning = Meaning([""], of_spaces("", *spaces) | learner, recipe.gamma, self.cousin_names)
            attributes = {"_observations": observations, "_actions": actions}
            yield Reading(meaning, numbered_as(recipe, observations, actions, exact_integers), attributes)

    def _environments(self) -> list[int]:
        """Return the learner's numbers for the real environment and for the cousins, in the order that they were given."""
        if (weighting := self._learning.recipe.settings["weighting"]) == "evidence":
            return list(range(1 + len(self.cousin_names)))
        in_memq = sorted(range(len(self._cousins)), key=lambda n: not is_batched(self._cousins[n], weighting))
        return [0, *(1 + in_memq.index(n) for n in range(len(in_memq)))]

    def _in_rewards(self, costs: Tensor) -> Tensor:
        return (0 - costs).to(self._dtype)

    def _epsilon(self, *, is_collected: bool) -> float:
        # Until it hears that a hope has failed, the agent would try the same action again and again.
        is_blind = self._has_default_epsilon and (is_collected or self._learning.is_fed_by_fit)
        return BLIND_EPSILON if is_blind else self.epsilon

    @with_usual_defaults
    def _act(self, observation: Any, mask: Any, *, explores: bool) -> Any:
        learning, actions, epsilon = self._bound(), self._actions, self._epsilon(is_collected=False)
        state = self._observations.number(observation)
        if state is None:
            return actions.like(observation, self._choices(observation, mask, epsilon, explores=explores))
        allowed = learning.allowed.get(state) or range(actions.size)
        if mask is not None:
            allowed = np.flatnonzero(checked_mask(mask, "mask", (), actions)).tolist()
            if explores:
                learning.allow(state, allowed)
        table = (learning.memq.exploring if explores else learning.caught_up().acting).values
        costs = (as_array(table) if table.is_cpu else table)[0, 0, state].tolist()
        if explores:
            return actions.element(learning.exploration.one(costs, allowed, epsilon))
        least_cost = min(costs[action] for action in allowed)
        if costs.count(least_cost) > 1:
            costs = learning.greedy_costs(torch.tensor([state], device=learning.device))[0].tolist()
        return actions.element(min(allowed, key=costs.__getitem__))

    def _choices(self, observation: Any, mask: Any, epsilon: float, *, explores: bool) -> Array:
        """Return the number of an action for each observation of a batch."""
        learning = self._bound()
        mask = self._observations.mask_in(observation) if mask is None else mask
        numbers = self._observations.numbers(observation, "observation")
        state = torch.from_numpy(numbers.ravel()).to(learning.device)
        allowed = learning.action_mask[0, 0, state]
        if mask is not None:
            flags = checked_mask(mask, "mask", numbers.shape, self._actions)
            allowed = torch.from_numpy(flags).to(learning.device)
            if explores:
                learning.remember([(numbers.ravel(), flags)])
        if explores:
            costs = learning.memq.exploring.values[0, 0, state].masked_fill(~allowed, torch.inf)
            is_greedy = costs == costs.amin(-1, keepdim=True)
            numbered = learning.exploration.many(is_greedy, allowed, epsilon)
        else:
            numbered = learning.greedy_costs(state).masked_fill(~allowed, torch.inf).argmin(-1)
        return np.asarray(numbered.cpu().numpy().reshape(numbers.shape))
