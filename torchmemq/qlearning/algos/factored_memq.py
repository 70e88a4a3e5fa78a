"""Our algorithm: a joint Q of local and pair terms, fitted to observed costs and minimised by group leaders.

It keeps the paper's frame. A TX that hears nobody acts alone; TXs that hear each other form a group under a leader;
the local values come from an ensemble with digital cousins. Memory does not depend on the number of TXs.
"""

from typing import Any

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.base import OF_ANY_ENSEMBLE, TabularLearner
from torchmemq.qlearning.envs.base import Observation, Spaces, Transition
from torchmemq.qlearning.envs.sensing import Neighbourhood
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.ledger import UNITS_PER_TRANSITION
from torchmemq.qlearning.memq.afterstates import AfterstateValues
from torchmemq.qlearning.policies.factored import FactoredPolicy, Situation
from torchmemq.qlearning.tables.cost_terms import CostTerms
from torchmemq.runs.interfaces import Grid, Need

LOUDEST_DBM = -10.0
REFITS = 200
"""How often in a run the terms are fitted anew and the values swept."""
EQUAL_TERMS = 1e-3
"""Two features that only occur together get equal terms, up to about this share. Rounding must not tell them apart."""


class FactoredSettings(Named):
    neighbours: int = Field(8, ge=1, le=64)
    floor_dbm: float = Field(-60.0, lt=LOUDEST_DBM)
    strength_bins: int = Field(20, ge=1, le=100)
    exact_size: int = Field(8, ge=1, le=12)


class FactoredMemq(TabularLearner):
    """The shared features are, by strength bin, "a neighbour" and "a neighbour on my station"; then "a handover"."""

    needs = (Need.ACTING, Need.NEIGHBOURS)
    Settings = FactoredSettings
    saved = ("terms", "afterstates", "local", "handover", "pair", "_pair_cost", "_typical_cost")
    tuned = tuned.FACTORED_MEMQ
    boltzmann = False
    replaceable = ("cousins.weighting",)

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return {name: values for name, values in shared.items() if not name.startswith("learning.rate")}

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        assert isinstance(env, Neighbourhood)
        if not config.cousins.common_buffer:
            raise InputError("cousins.common_buffer=false: factored_memq fits one model for all TXs. Set it to true.")
        algo, runs, device = self.settings, env.batch.runs, env.batch.device
        neighbours, (station, valid) = min(algo.neighbours, env.spaces.agents - 1), env.choices
        env.hear_neighbours(neighbours)
        self.local, self.handover = torch.zeros(station.shape, device=device), torch.zeros(runs, device=device)
        self.pair = torch.zeros(runs, algo.strength_bins, 2, device=device)
        self._pair_cost = torch.zeros(runs, 2, device=device)
        self._typical_cost = torch.ones(runs, device=device)
        edges_mw = 10 ** (torch.linspace(algo.floor_dbm, LOUDEST_DBM, algo.strength_bins + 1)[:-1] / 10)
        sizes = torch.tensor([env.spaces.states // station.shape[1], env.serving_slots, neighbours, algo.exact_size])
        self._policy = FactoredPolicy(
            self.local,
            self.handover,
            self.pair,
            station,
            valid,
            edges_mw.to(device).expand(runs, -1),
            sizes.expand(runs, -1),
        )
        self.terms = CostTerms(runs, station[0].numel(), 2 * algo.strength_bins + 1)
        self.afterstates = AfterstateValues(
            config.cousins, self.gamma, self.schedules, env.batch, station, valid, handover=env.serving_slots > 1
        )

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        return *(
            name for name in super().settings_read(config) if name not in ("learning.rate", "learning.ties")
        ), *OF_ANY_ENSEMBLE

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        algo: Any = config.algo
        cells = spaces.states // getattr(config.env, "arss_bins", 1)
        return (
            cells * spaces.actions * 32 * algo.strength_bins
            + config.evaluation.states * spaces.agents * 96 * algo.neighbours
        )

    def start(self, value: Tensor) -> None:
        self.afterstates.fill(sum_in_order(value) / self.spaces.agents)
        self.local.copy_(self.afterstates.ahead())

    def choose(self, observation: Observation, step: int) -> Tensor:
        self._situation = self._policy.situation(observation)
        greedy, leader = self._policy.minimise(self._situation)
        self._count_messages(self._situation, leader)
        pair_cost = sum_in_order(self._policy.pair_terms(self._situation, greedy)).flatten(1)
        self._pair_cost[:, 0] += pair_cost.cumsum(1)[:, -1] * (step + 1) / pair_cost.shape[1]
        self._pair_cost[:, 1] += step + 1
        return self.explore(observation.state, greedy, step)

    def _count_messages(self, situation: Situation, leader: Tensor) -> None:
        """Count the messages. A follower sends each neighbour and its bin, and each station and its value. It gets an action."""
        follows = leader != torch.arange(self.spaces.agents, device=leader.device)
        heard = (situation.neighbour >= 0).sum(-1)
        choices = self._policy.at(self._policy.valid, situation.cell).sum(-1)
        self.ledger.send("protocol", ((2 * heard + 2 * choices + 1) * follows).sum((1, 2)))
        # The common buffer also gets, for each neighbour, its bin and whether it shared the station.
        self.ledger.send("buffer", (UNITS_PER_TRANSITION + 2 * heard).sum((1, 2)))

    def learn(self, transition: Transition, step: int) -> None:
        situation, action, bins = self._situation, transition.action, self.settings.strength_bins
        changed = situation.changes.gather(-1, action[..., None])
        features = [
            situation.strength.masked_fill(situation.neighbour < 0, -1),
            torch.where(situation.shares(action), bins + situation.strength, -1),
            torch.where(changed, 2 * bins, -1),
        ]
        # Samples under heavy interference fit a sum worst, and early ones come from a policy that is gone.
        expected = sum_in_order(self._policy.pair_terms(situation, action)).clamp(min=0)
        weight = (step + 1) / (self._typical_cost[:, None, None] + expected).square()
        entry = situation.cell * self.spaces.actions + action
        self.terms.record(
            entry.flatten(1), torch.cat(features, -1).flatten(1, 2), transition.cost.flatten(1), weight.flatten(1)
        )
        self.afterstates.record(situation.cell, transition.next.state // int(self._policy.sizes[0, 0]))
        if (step + 1) % max(1, self.schedules.horizon // REFITS) == 0 or step + 1 == self.schedules.horizon:
            self._refit(step)

    def _refit(self, step: int) -> None:
        bins, device = self.settings.strength_bins, self.local.device
        held = torch.zeros(self.batch.runs, 2 * bins + 1, dtype=torch.bool)
        cost, shared = self.terms.solve(held)
        # A sum is only an approximation, so sharing seems to matter a little even where it does not. It counts where it
        # adds at least as much again as the neighbour's presence.
        held[:, bins:-1] = shared[:, bins:-1] < shared[:, :bins].abs() * (1 - EQUAL_TERMS)
        cost, shared = (part.to(device) for part in self.terms.solve(held))
        self.pair[..., 0] = shared[:, :bins]
        self.pair[..., 1] = shared[:, :bins] + shared[:, bins:-1].clamp(min=0)
        self.handover.copy_(shared[:, -1].clamp(min=0))
        self._typical_cost = cost.abs().median(-1).values.clamp(min=1e-6)
        cost = cost.view_as(self.local)
        self.afterstates.sweep(
            cost + (self._pair_cost[:, 0] / self._pair_cost[:, 1])[:, None, None], self.handover, step
        )
        self.local.copy_(cost + self.afterstates.ahead())

    def policy(self) -> FactoredPolicy:
        return self._policy

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.afterstates.measures()


LEARNER = FactoredMemq
