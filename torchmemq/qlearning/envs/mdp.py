"""Any finite MDP with one agent: from an ``.npz`` file, or a random graph."""

import functools
from typing import Any

import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.settings.base import FilePath, Named
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.inputs.npz import read_mdp
from torchmemq.qlearning.kernels.mdp import successor
from torchmemq.qlearning.tables.finite_model import FiniteModel, random_graph

MAX_RANDOM_TRANSITIONS = 50_000_000
_random_graph = functools.lru_cache(maxsize=1)(random_graph)


@arithmetic
def _samples(record: Tensor, costs: Tensor, actions: int) -> tuple[Tensor, ...]:
    row = record[..., :1]
    return row // actions, row % actions, costs[row], record[..., 1:] + 0


class MdpSettings(Named):
    path: FilePath | None = None
    states: int = Field(1000, ge=1, le=2**24)
    actions: int = Field(4, ge=1)
    successors: int = Field(5, ge=1)
    graph_seed: int = 0
    episode_steps: int = Field(100, ge=1, lt=2**31)

    @model_validator(mode="after")
    def _check(self) -> "MdpSettings":
        if self.states * self.actions * self.successors > MAX_RANDOM_TRANSITIONS:
            raise InputError(
                f"env.states={self.states}: a random graph is limited to {MAX_RANDOM_TRANSITIONS:,} transitions. "
                "Lower env.states, env.actions or env.successors."
            )
        return self

    def load(self) -> FiniteModel:
        return (
            read_mdp(self.path)
            if self.path
            else _random_graph(self.states, self.actions, self.successors, self.graph_seed)
        )


class FiniteMdp(Environment):
    """All runs share the MDP. Every ``episode_steps`` each stream is cut short and starts anew, so as to explore."""

    Settings = MdpSettings
    single_agent = True
    evaluator = "torchmemq.qlearning.evaluation.finite:FiniteEvaluator"
    saved = ("state", "clock")

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        self._model = model = settings.load()
        self.rewards, device = model.rewards, batch.device
        self.action_mask = model.mask.to(device).repeat(batch.runs, 1, 1, 1)
        # The start distribution is one more row.
        starts = model.start.nonzero()[:, 0]
        first = torch.cat([model.first, model.first[-1:] + len(starts)])
        row = torch.arange(len(first) - 1).repeat_interleave(first.diff())
        running = torch.nn.functional.pad(torch.cat([model.probability, model.start[starts]]).cumsum(0), [1, 0])
        mark = ((running[1:] - running[first[row]]) * 2**24).round().long().clamp(max=2**24)
        mark[first[1:][first.diff() > 0] - 1] = 2**24
        self.sampler = (
            first.to(device),
            ((row << 24) + mark).to(device),
            torch.cat([model.next_state, starts]).to(device),
        )
        self.costs = model.cost.flatten().to(device, torch.float32)
        self.move_keys, self.start_keys = batch.generator("moves").keys, batch.generator("start").keys
        self._apart = torch.zeros(batch.runs, batch.streams, dtype=torch.bool, device=device)
        self.clock = 0
        self.state = self._starts()

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        model = settings.load()
        states, actions = model.cost.shape
        return Spaces(1, states, actions, successors=-(-len(model.next_state) // model.cost.numel()))

    def model(self) -> FiniteModel:
        return self._model

    def _starts(self) -> Tensor:
        row = torch.full_like(self._apart, len(self.costs), dtype=torch.long)
        return successor(row, *self.sampler, self.start_keys, self.clock)[..., None]

    def samples(self, record: Tensor) -> tuple[Tensor, ...]:
        """Return the states, actions, costs and next states, from each sample's row and next state."""
        return _samples(record, self.costs, self.spaces.actions)

    def observe(self) -> Observation:
        return Observation(self.state, self._apart)

    def advance(self, action: Tensor) -> Transition:
        before, row = self.observe(), torch.add(action, self.state, alpha=self.spaces.actions)
        self.state = successor(row[..., 0], *self.sampler, self.move_keys, self.clock)[..., None]
        transition = Transition(before, action, self.costs[row], self.observe())
        self.clock += 1
        if self.clock % self.settings.episode_steps == 0:
            self.state = self._starts()
        return transition


ENVIRONMENT = FiniteMdp
