"""The learned context. For each agent and action it lists *conflicts*: the other agents' actions that harm it.

The context counts how many of them are taken: none, one, or more. Where all disturb all, the list is simply the others'
*same action*. A *pair* is ``agent·actions + action``.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.envs.joint import others_with_the_same_action
from torchmemq.qlearning.kernels import graph

MOST_AGENTS = 1000
"""Looking for conflicts takes time and memory that grow with the square of the agents."""
MAX_ENUMERATED = 256
"""With more joint actions, the search is local."""
FIRMNESS = 0.3, 0.55
"""In the first and the last sweep of the annealing; see ``kernels.graph.annealed``."""
SWEEPS, FIRST_HEAT, LAST_HEAT = 32, 0.15, 0.02
"""Of the annealing. The heat is relative to what an agent gains from being undisturbed."""


class Graph(NamedTuple):
    """One run's conflicts, as ``[conflict]`` on the CPU."""

    victim: Tensor
    cause: Tensor
    """Both are pairs."""
    strength: Tensor
    """What the cause adds to the victim's discounted cost, if no other conflict is taken."""


NO_CONFLICTS = Graph(
    torch.zeros(0, dtype=torch.long, device="cpu"),
    torch.zeros(0, dtype=torch.long, device="cpu"),
    torch.zeros(0, device="cpu"),
)


def same_action_graph(agents: int, actions: int) -> Graph:
    victim, other, action = torch.cartesian_prod(torch.arange(agents), torch.arange(agents), torch.arange(actions)).T
    is_other = victim != other
    victims, causes = ((agent * actions + action)[is_other] for agent in (victim, other))
    return Graph(victims, causes, torch.zeros(int(is_other.sum())))


def _listed(owner: Tensor, member: Tensor, pairs: int) -> Tensor:
    """Return each owner's members as ``[pair, k]``, padded with −1."""
    owner, order = owner.sort(stable=True)
    place = torch.arange(len(owner)) - torch.searchsorted(owner, owner)
    return torch.full((pairs, int(place.max()) + 1 if len(owner) else 1), -1).index_put((owner, place), member[order])


def _stacked(by_run: Sequence[Tensor]) -> Tensor:
    return pad_sequence([lists.T for lists in by_run], batch_first=True, padding_value=-1).mT.contiguous()


def _colours(conflicts: Graph, agents: int, actions: int) -> list[int]:
    """Colour the agents greedily, so that two which touch the same agent's terms differ."""
    touching: list[set[int]] = [{agent} for agent in range(agents)]
    touched: list[set[int]] = [{agent} for agent in range(agents)]
    for victim, cause in zip(
        (conflicts.victim // actions).tolist(), (conflicts.cause // actions).tolist(), strict=True
    ):
        touching[victim].add(cause)
        touched[cause].add(victim)
    colours = [-1] * agents
    for agent in range(agents):
        used = {colours[other] for victim in touched[agent] for other in touching[victim]}
        colours[agent] = next(colour for colour in itertools.count() if colour not in used)
    return colours


@functools.lru_cache(8)
def _schedule(agents: int, actions: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return Gumbel noise ``[sweep, agent, action]`` that cools, and the firmness of each sweep.

    The noise is the same in every state, so that a policy is deterministic.
    """
    uniform = Batch(0).generator("annealing").block(0, SWEEPS, agents, actions)[:, 0].double().numpy() + 2.0**-25
    heat = np.linspace(FIRST_HEAT, LAST_HEAT, SWEEPS)[:, None, None]
    noise, firmness = heat * np.log(-np.log(uniform)), np.linspace(*FIRMNESS, SWEEPS)
    return torch.from_numpy(noise).float().to(device), torch.from_numpy(firmness).float().to(device)


class Conflicts(Stateful):
    """The graphs of all runs. Joint states and actions are ``[run, batch, agent]``."""

    saved = (*Graph._fields, "is_same_action")
    victim: Tensor
    cause: Tensor
    strength: Tensor

    def __init__(self, runs: int, agents: int, actions: int, device: torch.device) -> None:
        if agents > MOST_AGENTS:
            raise InputError(
                f"The problem has {agents:,} agents, and the leader's limit is {MOST_AGENTS:,}. Split the team."
            )
        self.agents, self.actions, self._device = agents, actions, device
        self.searches_exactly = actions**agents <= MAX_ENUMERATED
        self.replace([None] * runs)

    def replace(self, by_run: Sequence[Graph | None]) -> None:
        """Take each run's graph. ``None`` stands for the others' same action."""
        self.is_same_action = torch.tensor([of_run is None for of_run in by_run])
        for name, parts in zip(
            Graph._fields, zip(*(of_run or NO_CONFLICTS for of_run in by_run), strict=True), strict=True
        ):
            setattr(self, name, pad_sequence(list(parts), batch_first=True, padding_value=-1))
        self.loaded()

    def of_run(self, run: int) -> Graph | None:
        if self.is_same_action[run]:
            return None
        return Graph._make(getattr(self, name)[run, self.victim[run] >= 0] for name in Graph._fields)

    def rows(self, run: int, named: Callable[[int, int], tuple[Any, Any]]) -> list[list[Any]] | None:
        """List each conflict's victim, cause and strength. The first two are an agent and its action, as ``named``."""
        if (graph := self.of_run(run)) is None:
            return None
        return [
            [*named(*divmod(victim, self.actions)), *named(*divmod(cause, self.actions)), strength]
            for victim, cause, strength in zip(*(part.tolist() for part in graph), strict=True)
        ]

    def loaded(self) -> None:
        for name in self.saved:
            setattr(self, name, getattr(self, name).cpu())
        sizes, pairs, device = (self.agents, self.actions), self.agents * self.actions, self._device
        listed = [self.of_run(run) for run in range(len(self.victim))]
        # The others' same action makes a graph too large to anneal, but one that can be enumerated.
        everyone = same_action_graph(*sizes) if self.searches_exactly else NO_CONFLICTS
        graphs = [of_run or everyone for of_run in listed]
        self._causes = _stacked([_listed(of_run.victim, of_run.cause, pairs) for of_run in graphs]).to(device)
        self._victims = _stacked([_listed(of_run.cause, of_run.victim, pairs) for of_run in graphs]).to(device)
        self._colour = torch.tensor([_colours(of_run, *sizes) for of_run in graphs], device=device)
        is_unlisted = self.is_same_action & (not self.searches_exactly)
        self.has_unlisted, self.is_unlisted = bool(is_unlisted.any()), is_unlisted.to(device)
        """``[run]``: where the same action is the context, and the search here does not serve."""
        self.crowd = torch.stack([self._crowd(of_run) for of_run in listed]).to(device)
        """``[run, agent]``: how many agents may change its context, and itself."""

    def _crowd(self, conflicts: Graph | None) -> Tensor:
        if conflicts is None:
            return torch.full((self.agents,), self.agents)
        edges = (conflicts.victim // self.actions * self.agents + conflicts.cause // self.actions).unique()
        return 1 + (edges // self.agents).bincount(minlength=self.agents)

    def counted(self, state: Tensor, action: Tensor, of_others: Tensor) -> Tensor:
        """Return each agent's context if it takes ``action``, and the others take ``of_others``."""
        run = torch.arange(len(state), device=state.device)[:, None, None]
        first_pair = torch.arange(self.agents, device=state.device) * self.actions
        taken, count = (first_pair + of_others).masked_fill(state < 0, -2), torch.zeros_like(action)
        for causes in self._causes.unbind(-1):
            cause = causes[run, first_pair + action]
            count += taken.gather(2, cause.clamp(min=0) // self.actions) == cause
        if self.has_unlisted:
            same = others_with_the_same_action(state, action, of_others)
            count = same.where(self.is_unlisted[:, None, None], count)
        return count.clamp(max=graph.MOST_COUNTED)

    def of(self, state: Tensor, action: Tensor) -> Tensor:
        return self.counted(state, action, action)

    def least(self, terms: Tensor, valid: Tensor, state: Tensor, where: Tensor) -> Tensor:
        """Return the joint actions with the least sums. For the arguments, see ``kernels.graph``."""
        if self.searches_exactly:
            return graph.enumerated(terms, valid, state, where, self._victims)
        where = where & ~self.is_unlisted[:, None] if self.has_unlisted else where
        schedule = _schedule(self.agents, self.actions, state.device)
        return graph.annealed(terms, valid, state, where, self._victims, self._colour, *schedule)
