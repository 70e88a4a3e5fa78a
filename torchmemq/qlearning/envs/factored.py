"""One agent in a problem whose state has parts, and whose step is a formula of a few random events."""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchmemq.core.coarse import digits
from torchmemq.core.compute.batch import Batch, Generator
from torchmemq.core.settings.base import Named
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.tables.finite_model import FiniteModel

MAX_PAIRS = 2_000_000
_STATES_AT_ONCE = 4096
Parts = Sequence[Tensor]
Chance = Annotated[float, Field(ge=0, le=1)]


class FactoredSettings(Named):
    """The formulas of a problem. Their tensors broadcast."""

    episode_steps: int = Field(100, ge=1, lt=2**31)

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """Return the sizes of a state's parts, and last the number of actions."""

    @abstractmethod
    def chances(self, parts: Parts, action: Tensor) -> list[Sequence[Any]]:
        """Return, for each random event, the chances of its values 0, 1, and so on."""

    @abstractmethod
    def outcome(self, parts: Parts, action: Tensor, events: Parts) -> tuple[Parts, Tensor]:
        """Return the next parts, and the cost."""

    @abstractmethod
    def rules(self, parts: Parts) -> Iterator[Tensor]:
        """Return the actions of the field's rule, at each setting that it is tuned over."""

    @model_validator(mode="after")
    def _check_pairs(self) -> "FactoredSettings":
        if math.prod(self.sizes) > MAX_PAIRS:
            raise InputError(
                f"env={self.name}: these sizes give {math.prod(self.sizes):,} pairs of a state and an action, and the "
                f"limit is {MAX_PAIRS:,}. Lower one of them."
            )
        return self

    def number(self, parts: Parts) -> Tensor:
        return functools.reduce(lambda state, n: state * self.sizes[n] + parts[n], range(1, len(parts)), parts[0])


@functools.lru_cache(maxsize=8)
def model_of(settings: FactoredSettings) -> FiniteModel:
    """Build the exact model, by going through all values of the events. Any state is a start."""
    from scipy.sparse import csr_array, vstack

    *sizes, actions = settings.sizes
    states, blocks, costs = math.prod(sizes), [], []
    for state in torch.arange(states).split(_STATES_AT_ONCE):
        parts, action = digits(state[:, None, None], sizes), torch.arange(actions)[:, None]
        chances = settings.chances(parts, action)
        events = torch.tensor(list(itertools.product(*(range(len(each)) for each in chances)))).unbind(-1)
        chance = torch.ones(len(state), actions, len(events[0]), dtype=torch.float64)
        for each, event in zip(chances, events, strict=True):
            chance *= sum(
                torch.as_tensor(chance, dtype=torch.float64) * (event == value) for value, chance in enumerate(each)
            )
        after, cost = settings.outcome(parts, action, events)
        row = np.arange(len(state) * actions).repeat(len(events[0]))
        reached = settings.number(after).expand_as(chance).flatten().numpy()
        blocks.append(csr_array((chance.flatten().numpy(), (row, reached)), shape=(len(state) * actions, states)))
        blocks[-1].eliminate_zeros()
        costs.append((chance * cost).sum(-1))
    matrix, cost = vstack(blocks, format="csr"), torch.cat(costs)
    first, next_state = (torch.from_numpy(indices).long() for indices in (matrix.indptr, matrix.indices))
    start = torch.full((states,), 1 / states, dtype=torch.float64)
    return FiniteModel(
        first, next_state, torch.from_numpy(matrix.data), cost, torch.ones_like(cost).bool(), start, False
    )


def drawn_step(
    settings: FactoredSettings, parts: Parts, action: Tensor, generator: Generator, step: int
) -> tuple[Tensor, Tensor]:
    """Return the next states and the costs, ``[run, stream, agent]``."""
    chances = settings.chances(parts, action)
    draws = generator.uniform(step, *action.shape[1:], len(chances)).unbind(-1)
    events: list[Any] = [
        sum((draw >= bound).long() for bound in itertools.accumulate(each[:-1]))
        for each, draw in zip(chances, draws, strict=True)
    ]
    after, cost = settings.outcome(parts, action, events)
    return settings.number(after), cost.float()


class FactoredMdp(Environment):
    """Every ``episode_steps`` each stream is cut short, and starts anew in any state."""

    evaluator = "torchmemq.qlearning.evaluation.finite:RuleEvaluator"
    single_agent = True
    pictures = "torchmemq.qlearning.policy_maps:sections"
    defaults: ClassVar[dict[str, Any]] = {"trainer": {"steps": 400, "streams": 20}}
    saved = ("state", "clock")
    rule: ClassVar[str]
    """The name of the field's rule."""
    labels: ClassVar[tuple[str, ...]]
    """Of the parts, and last of the action."""

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        self.state_parts = settings.sizes[:-1]
        self.action_mask = torch.ones(batch.runs, 1, *self.spaces[1:3], dtype=torch.bool, device=batch.device)
        self._events, self._starts = batch.generator("events"), batch.generator("start")
        self._apart = torch.zeros(batch.runs, batch.streams, dtype=torch.bool, device=batch.device)
        self._parts = torch.stack(digits(torch.arange(self.spaces.states, device=batch.device), self.state_parts))
        self.clock = 0
        self.state = self._starts.integers(self.spaces.states, 0, batch.streams, 1)

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        return Spaces(1, math.prod(settings.sizes[:-1]), settings.sizes[-1], successors=32)

    @classmethod
    def regime(cls, settings: Any) -> str:
        return str(settings.name)

    def model(self) -> FiniteModel:
        return model_of(self.settings)

    def observe(self) -> Observation:
        return Observation(self.state, self._apart)

    def advance(self, action: Tensor) -> Transition:
        before, parts = self.observe(), self._parts[:, self.state].unbind()
        self.state, cost = drawn_step(self.settings, parts, action, self._events, self.clock)
        self.clock += 1
        transition = Transition(before, action, cost, self.observe())
        if self.clock % self.settings.episode_steps == 0:
            self.state = self._starts.integers(self.spaces.states, self.clock, self.batch.streams, 1)
        return transition
