"""The probability transition tensor (PTT), estimated from counts and stored sparsely.

The counts and the mean costs are all that MEMQ needs of the buffer, so they are the buffer. The cousin of order n
has the transitions (P̂ₐ)ⁿ for each action a, where a hop from an unseen pair stays put.
"""

from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch, Generator
from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels import chains
from torchmemq.qlearning.tables.sparse import SparseRows

MAX_DENSE_ELEMENTS = 2**27
MOST_WAITING, COUNTED_AT_ONCE = 2**18, 2**12
"""In samples of one model. Room is made as if all that are counted at once were new."""
_MEAN_WINDOW = 2**16
"""Samples after which a mean cost becomes a moving average, before float32 would round its steps away."""


class Pairs(NamedTuple):
    """State-action pairs with their mean costs, each ``[run, batch, agent]``. State −1 is padding."""

    state: Tensor
    action: Tensor
    cost: Tensor


def _by_model(tensor: Tensor, common: bool) -> Tensor:
    return tensor.reshape(tensor.shape[0], -1) if common else tensor.swapaxes(1, 2).reshape(-1, tensor.shape[1])


@arithmetic
def _as_samples(state: Tensor, action: Tensor, cost: Tensor, next_state: Tensor, common: bool) -> tuple[Tensor, ...]:
    """Copy the samples as ``[model, sample]``, since a problem may write its next step over this one."""
    return tuple(_by_model(part, common) + 0 for part in (state, action, cost, next_state))


class EstimatedPTT(Stateful):
    """The PTT has one model for each run if the buffer is common, else one for each agent. Arguments are ``[run, batch, agent]``.

    Samples wait until the counts are read. Counting them makes Python wait for the device, which a step should not.
    """

    saved = ("pairs", "successors")

    def __init__(
        self, batch: Batch, agents: int, states: int, *, common: bool = True, pairs: SparseRows | None = None
    ) -> None:
        """Start with no counts. ``pairs`` lets them be kept on the entries of another table."""
        self._runs, self._agents, self.common = batch.runs, agents, common or agents == 1
        owners, device = range(1 if self.common else agents), batch.device
        self._waiting: list[tuple[Tensor, ...]] = []
        self._samples_waiting, self._most_waiting = 0, 0 if pairs else MOST_WAITING
        self._pairs = pairs or SparseRows(batch.runs * len(owners), states, device)
        for name, dtype in (("cost", torch.float32), ("visits", torch.int32), ("count", torch.long)):
            self.pairs.add_field(name, dtype)
        self._successors = SparseRows(batch.runs * len(owners), 1, device, count=torch.long)
        self._mean_rates = 1 / torch.arange(1, _MEAN_WINDOW + 1, device=device)
        self._keys = torch.stack([batch.generator(f"buffer {owner}").keys for owner in owners], dim=1).flatten()

    def __getstate__(self) -> dict[str, Any]:
        """Count the waiting samples first, since each copy would otherwise count them again."""
        self._count_waiting()
        return vars(self)

    @property
    def pairs(self) -> SparseRows:
        self._count_waiting()
        return self._pairs

    @property
    def successors(self) -> SparseRows:
        self._count_waiting()
        return self._successors

    @property
    def states(self) -> int:
        return self._pairs.head.shape[1]

    def keep_cost_squares(self) -> None:
        """Keep the mean squares too, from which the costs' variance follows. Call this before anything is recorded."""
        self.pairs.add_field("square", torch.float32)
        self.pairs.add_field("square_visits", torch.int32)

    def record(self, state: Tensor, action: Tensor, cost: Tensor, next_state: Tensor) -> None:
        """Add transitions. A ``next_state`` of −1 is termination, and a ``state`` of −1 is skipped."""
        self._waiting.append(samples := _as_samples(state, action, cost, next_state, self.common))
        self._samples_waiting += samples[0].shape[1]
        self.loaded()
        if self._samples_waiting > self._most_waiting or len(self._waiting) >= COUNTED_AT_ONCE:
            self._count_waiting()

    def _count_waiting(self) -> None:
        waiting, self._waiting, self._samples_waiting = self._waiting, [], 0
        if len(waiting) == 1:
            self._count(*waiting[0])
        elif waiting:
            columns = (torch.cat(column, dim=1).split(COUNTED_AT_ONCE, dim=1) for column in zip(*waiting, strict=True))
            for samples in zip(*columns, strict=True):
                self._count(*samples)

    def _count(self, state: Tensor, action: Tensor, cost: Tensor, next_state: Tensor) -> None:
        pairs, successors = self._pairs, self._successors
        # What is read first under a user's inference mode must still be changeable outside it.
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
            pair = pairs.insert_repeated(state, action[..., None])
            pairs.move_towards("cost", "visits", pair, cost, self._mean_rates)
            if "square" in pairs.fields:
                pairs.move_towards("square", "square_visits", pair, cost * cost, self._mean_rates)
            successors.allow_rows(pairs.capacity)
            successor = successors.insert_repeated(pair, next_state[..., None])
            chains.count(pairs.fields["count"], pair, successors.fields["count"], successor)

    def loaded(self) -> None:
        for derived in ("_edges", "_next_pairs", "_continuing"):
            vars(self).pop(derived, None)

    def generator(self, purpose: int) -> Generator:
        """Return one of many independent generators with a key for each model."""
        return Generator(self._keys + (purpose << 8))

    def draw(self, count: int, generator: Generator, step: int) -> Pairs:
        """Draw ``count`` pairs for each agent, uniformly from those seen."""
        pairs, draws = self.pairs, count * self._agents if self.common else count
        drawn = chains.draw_entries(
            pairs.owner, pairs.keys, pairs.fields["cost"], pairs.size, draws, generator.keys, step
        )
        return Pairs(*map(self._by_agent, drawn))

    def walk(self, state: Tensor, action: Tensor, hops: Tensor, generator: Generator, step: int) -> Tensor:
        """Draw from (P̂ₐ)ⁿ, by n = ``hops[run, agent]`` single hops."""
        pairs, successors = self.pairs, self.successors
        state, action, hops = (_by_model(part, self.common) for part in (state, action, hops[:, None].expand_as(state)))
        end = chains.walk(
            *(pairs.head, pairs.link, pairs.keys, pairs.fields["count"]),
            *(successors.head, successors.link, successors.keys, successors.fields["count"]),
            *(state, action, hops),
            *(generator.keys, step),
        )
        return self._by_agent(end)

    def seen(self) -> Pairs:
        """Every pair in the buffer, oldest first."""
        pairs, length = self.pairs, max(1, self.pairs.longest())
        parts = pairs.owner, pairs.keys[..., 0], pairs.fields["cost"]
        return Pairs(*(self._from_channels(part[:, :length, None]) for part in parts))

    def expect(self, values: Tensor, hops: Tensor, after_one_hop: Tensor | None = None) -> Tensor:
        """Return ``(P̂ₐ)ⁿ·values`` at the pairs of ``seen``, by n sparse products.

        Args:
            values: ``[run, state, agent]``. With a common buffer the last dimension may have any length.
            hops: ``[run, agent]``.
            after_one_hop: the result for n = 1, if the caller has it.
        """
        values, hops = self._to_channels(values), self._to_channels(hops[:, None])
        (pair, next_state, weight), size, length = self._edges, self.successors.size, max(1, self.pairs.longest())
        if after_one_hop is None:
            result = chains.weighted_sums(values, next_state, weight, pair, size, length)
        else:
            result = self._to_channels(after_one_hop)
        if (most := int(hops.max())) > 1:
            next_pair, further = self._next_pairs, result
            stuck = chains.weighted_sums(values, torch.where(next_pair < 0, next_state, -1), weight, pair, size, length)
            for hop in range(2, most + 1):
                further = stuck + chains.weighted_sums(further, next_pair, weight, pair, size, length)
                result = torch.where(hops == hop, further, result)
        return self._from_channels(result)

    def carry(self, mass: Tensor, hops: int) -> Tensor:
        """Return where ``mass[run, pair, agent]``, on the pairs of ``seen``, is after so many hops: ``[run, state, agent]``."""
        mass, (pair, next_state, weight), size = self._to_channels(mass), self._edges, self.successors.size
        next_pair = self._next_pairs if hops > 1 else torch.full_like(pair, -1)
        landed = mass.new_zeros(len(mass), self.states, mass.shape[2])
        for hop in range(1, hops + 1):
            goes_on = (next_pair >= 0) & (hop < hops)
            stops = pair.masked_fill(goes_on | (next_state < 0), -1)
            landed += chains.weighted_sums(mass, stops, weight, next_state, size, self.states)
            mass = chains.weighted_sums(mass, pair.masked_fill(~goes_on, -1), weight, next_pair, size, mass.shape[1])
        return self._from_channels(landed)

    def buffers(self) -> list[tuple[int, slice]]:
        """Return the run of each buffer, and the agents that feed it."""
        owners = [slice(None)] if self.common else [slice(agent, agent + 1) for agent in range(self._agents)]
        return [(run, agents) for run in range(self._runs) for agents in owners]

    def transitions(self, buffer: int) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Return each distinct transition's state, action, next state and count, and the mean and variance of its pair's cost."""
        pairs, successors, used = self.pairs, self.successors, int(self.successors.size[buffer])
        pair = successors.owner[buffer, :used]
        next_state, count = successors.keys[buffer, :used, 0].clone(), successors.fields["count"][buffer, :used].clone()
        cost = pairs.fields["cost"][buffer, pair]
        square = pairs.fields["square"][buffer, pair] if "square" in pairs.fields else cost * cost
        # What is left below this is the rounding of float32.
        variance = (square - cost * cost).where(square - cost * cost > 1e-6 * square, 0)
        return pairs.owner[buffer, pair], pairs.keys[buffer, pair, 0], next_state, count, cost, variance

    def counts(self) -> Tensor:
        """Return how often each pair of ``seen`` was met."""
        return self._from_channels(self.pairs.fields["count"][:, : max(1, self.pairs.longest()), None])

    def continuing(self) -> Tensor:
        """Return the chance that each pair of ``seen`` does not terminate."""
        return self._from_channels(self._continuing)

    @cached_property
    def _continuing(self) -> Tensor:
        (pair, next_state, weight), length = self._edges, max(1, self.pairs.longest())
        ones = weight.new_ones(len(weight), self.states, 1)
        return chains.weighted_sums(ones, next_state, weight, pair, self.successors.size, length)

    @cached_property
    def _edges(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the pair, the next state and the probability of each counted transition, ``[model, transition]``."""
        successors, used = self.successors, max(1, self.successors.longest())
        pair, next_state = successors.owner[:, :used].contiguous(), successors.keys[:, :used, 0].contiguous()
        return pair, next_state, successors.fields["count"][:, :used] / chains.follow(self.pairs.fields["count"], pair)

    @cached_property
    def _next_pairs(self) -> Tensor:
        pair, next_state, _ = self._edges
        return self.pairs.find(next_state, chains.follow(self.pairs.keys[..., 0], pair)[..., None])

    def dense(self, actions: int, order: int = 1) -> Tensor:
        """(P̂ₐ)ⁿ as ``[model, action, state, state]``, for small problems. Rows lack the chance of termination."""
        pairs, successors = self.pairs, self.successors
        models, states = pairs.head.shape
        if models * actions * states**2 > MAX_DENSE_ELEMENTS:
            raise ValueError(f"A dense PTT of {states} states would exceed {MAX_DENSE_ELEMENTS} elements. Use walk().")
        tensor = torch.eye(states, device=pairs.head.device).repeat(models, actions, 1, 1)
        model, entry = (successors.owner >= 0).nonzero(as_tuple=True)
        pair, next_state = successors.owner[model, entry], successors.keys[model, entry, 0]
        state, action = pairs.owner[model, pair], pairs.keys[model, pair, 0]
        share = successors.fields["count"][model, entry] / pairs.fields["count"][model, pair]
        tensor[model, action, state] = 0.0
        tensor.index_put_((model, action, state, next_state), share * (next_state >= 0), accumulate=True)
        return torch.linalg.matrix_power(tensor, order)

    def _by_agent(self, tensor: Tensor) -> Tensor:
        if self.common:
            return tensor.view(self._runs, -1, self._agents)
        return tensor.view(self._runs, self._agents, -1).mT

    def _to_channels(self, tensor: Tensor) -> Tensor:
        return tensor if self.common else tensor.mT.flatten(0, 1)[..., None]

    def _from_channels(self, tensor: Tensor) -> Tensor:
        if not self.common:
            return self._by_agent(tensor[..., 0].contiguous())
        return tensor.expand(-1, -1, self._agents) if tensor.shape[-1] == 1 else tensor
