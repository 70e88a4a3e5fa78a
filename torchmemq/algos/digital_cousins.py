"""MEMQ: Q-learning in the real environment and in its digital cousins, fused into one ensemble table.

Each environment n has its own table Q⁽ⁿ⁾. The real one (n = 1) learns from real steps and from replay. A cousin
learns from the buffer's mean costs and the transitions (P̂ₐ)ⁿ. The ensemble follows their weighted sum.
"""

import math
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from torchmemq.algos import rules
from torchmemq.algos.coverage import best_orders
from torchmemq.algos.pooling import pooled_expectation
from torchmemq.algos.schedules import Schedules
from torchmemq.batch import Batch
from torchmemq.config import Config, CousinSettings
from torchmemq.coordination.ledger import UNITS_PER_TRANSITION
from torchmemq.envs.base import Environment, Spaces
from torchmemq.kernels.dispatch import arithmetic
from torchmemq.kernels.tables import select
from torchmemq.stateful import Stateful
from torchmemq.tables.dense import DenseTable
from torchmemq.tables.ptt import EstimatedPTT

FUSED_PAIRS_PER_SAMPLE = 1
"""The ensemble is refreshed as often as this many table entries for each real sample pay for."""
FUSED_PAIRS_PER_STEP = 256
"""The same for each step, which has a fixed cost however few streams there are."""


class Table(Protocol):
    """What MEMQ needs of a Q-table; see ``DenseTable``."""

    def fill(self, value: Tensor) -> None: ...
    def least_value(self, state: Tensor) -> Tensor: ...
    def read(self, state: Tensor, action: Tensor) -> Tensor: ...
    def write(self, state: Tensor, action: Tensor, value: Tensor) -> None: ...
    def update(self, state: Tensor, action: Tensor, target: Tensor, rates: Tensor) -> None: ...


AnyTable = TypeVar("AnyTable", bound=Table)


@arithmetic
def _overridden(where: Tensor, override: Tensor, target: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    return select(where, override, target), (state + 1) * where - 1


def ensemble_weights(settings: CousinSettings, values: Tensor, state: Tensor, tau: float) -> Tensor:
    """By the configured rule; see ``rules.jensen_shannon_weights`` for the shapes."""
    if settings.weighting == "distance":
        return rules.distance_weights(values, state >= 0, tau)
    return rules.jensen_shannon_weights(values, state)


class Memq(Stateful, Generic[AnyTable]):
    """MEMQ for all agents of a batch at once. Arguments are ``[run, batch, agent]``."""

    saved = ("ptt", "tables", "ensemble", "orders", "_since_fused", "_credit")

    def __init__(
        self,
        config: Config,
        batch: Batch,
        ptt: EstimatedPTT,
        make_table: Callable[[bool], AnyTable],
        orders: Tensor,
        pairs_at_most: Callable[[int], int],
    ) -> None:
        """
        Args:
            make_table: gives a table that counts visits, or not.
            orders: ``[run, agent, cousin]``.
            pairs_at_most: a bound on the pairs in the buffer after so many steps. Sweeps are timed by it and not by
                the true number, so that a run does not depend on the others in its batch.
        """
        self.settings, self._gamma, self._streams = config.cousins, config.gamma, batch.streams
        self.schedules, self.ptt, self._pairs_at_most = Schedules(config, batch.device), ptt, pairs_at_most
        self.orders = torch.cat([orders.new_ones(*orders.shape[:2], 1), orders], dim=-1)
        environments = self.orders.shape[-1]
        self.tables, self.ensemble = [make_table(True) for _ in range(environments)], make_table(False)
        self._updates = [self.settings.replay] + [self.settings.updates] * (environments - 1)
        self._generators = [(ptt.generator(2 * n), ptt.generator(2 * n + 1)) for n in range(environments)]
        # Credit is in whole numbers of 1/1024 updates.
        self._credit, self._since_fused = [0] * environments, 0

    def fill(self, value: Tensor) -> None:
        for table in (*self.tables, self.ensemble):
            table.fill(value)

    def learn(
        self,
        state: Tensor,
        action: Tensor,
        cost: Tensor,
        next_state: Tensor,
        step: int,
        override: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """Learn from one real step, then plan.

        Args:
            override: a mask and targets. Where it is set, every environment's table takes that target instead.
        """
        real, rates = self.tables[0], self.schedules.rates(step)
        self.ptt.record(state, action, cost, next_state)
        target = rules.q_learning_target(cost, real.least_value(next_state), self._gamma)
        if override is not None:
            target, overridden = _overridden(*override, target, state)
            for cousin in self.tables[1:]:
                cousin.update(overridden, action, target, rates)
        real.update(state, action, target, rates)
        pairs, last = self._pairs_at_most(step + 1), step + 1 == self.schedules.horizon
        if self.settings.choose_from and step + 1 == math.ceil(self.settings.pilot_share * self.schedules.horizon):
            self._choose_orders()
        # A buffer that grows faster than the updates pay for is still swept whenever the steps have doubled.
        doubled = not step & (step + 1)
        for n, updates in enumerate(self._updates):
            self._credit[n] += round(updates * self._streams * 1024)
            due = self._credit[n] >> 10
            if self.settings.backup == "sampled" and due:
                self._credit[n] -= due << 10
                self._sample(n, due, rates, step)
            elif self.settings.backup == "expected" and updates and (due >= pairs or doubled or last):
                self._credit[n] = 0
                self._sweep(n)
        self._since_fused += 1
        paid_for = self._since_fused * (FUSED_PAIRS_PER_SAMPLE * self._streams + FUSED_PAIRS_PER_STEP)
        if paid_for >= pairs or last:
            self._fuse(step)

    def _choose_orders(self) -> None:
        real, (state, action, _) = self.tables[0], self.ptt.seen()
        greedy = real.read(state, action) == real.least_value(state)
        self.orders[..., 1:] = best_orders(self.ptt, greedy, self._gamma, self.settings)

    def measures(self) -> dict[str, Tensor]:
        """The mean order of the cousins, where they are chosen."""
        return {"cousin_order": self.orders[..., 1:].cpu().double().mean((1, 2))} if self.settings.choose_from else {}

    def _sample(self, n: int, count: int, rates: Tensor, step: int) -> None:
        """Q-learning on ``count`` transitions of environment n, from pairs drawn from the buffer."""
        table, (drawing, walking) = self.tables[n], self._generators[n]
        pairs = self.ptt.draw(count, drawing, step)
        end = self.ptt.walk(pairs.state, pairs.action, self.orders[..., n], walking, step)
        table.update(
            pairs.state, pairs.action, rules.q_learning_target(pairs.cost, table.least_value(end), self._gamma), rates
        )

    def _sweep(self, n: int) -> None:
        """One expected backup of every pair in the buffer."""
        table, pairs = self.tables[n], self.ptt.seen()
        runs, agents, _ = self.orders.shape
        every_state = torch.arange(self.ptt.states, device=self.orders.device)[:, None].expand(runs, -1, agents)
        expect = pooled_expectation if self.settings.pool_actions else EstimatedPTT.expect
        next_value = expect(self.ptt, table.least_value(every_state), self.orders[..., n])
        table.write(pairs.state, pairs.action, rules.q_learning_target(pairs.cost, next_value, self._gamma))

    def _fuse(self, step: int) -> None:
        """Refresh the ensemble. Pairs that are not in the buffer are equal in all tables, and need nothing."""
        state, action, _ = self.ptt.seen()
        values = torch.stack([table.read(state, action) for table in self.tables], dim=-1)
        weights = ensemble_weights(self.settings, values, state[..., None], self.schedules.tau(step))
        keep = self.schedules.kept(step + 1 - self._since_fused, step + 1)
        self.ensemble.write(state, action, rules.ensemble(self.ensemble.read(state, action), values, weights, keep))
        self._since_fused = 0


def pooled(config: Config, spaces: Spaces) -> bool:
    """Whether several agents feed one buffer."""
    return config.cousins.common_buffer and spaces.interchangeable and spaces.agents > 1


def buffer_units(config: Config, spaces: Spaces) -> int:
    """What one step of all streams sends to the common buffer."""
    return UNITS_PER_TRANSITION * spaces.agents * config.trainer.streams * pooled(config, spaces)


def cousin_orders(config: Config, batch: Batch, agents: int) -> Tensor:
    """``[run, agent, cousin]``."""
    orders = torch.tensor(config.cousins.orders_by_agent(agents), dtype=torch.long, device=batch.device)
    return orders.expand(batch.runs, -1, -1)


def local_memq(config: Config, env: Environment) -> Memq[DenseTable]:
    """MEMQ on each agent's own states and actions."""
    spaces, batch, common = env.spaces, env.batch, pooled(config, env.spaces)
    samples = batch.streams * (spaces.agents if common else 1)
    return Memq(
        config,
        batch,
        EstimatedPTT(batch, spaces.agents, spaces.states, common=common),
        lambda counted: DenseTable(env.action_mask, spaces.agents, counted=counted),
        cousin_orders(config, batch, spaces.agents),
        lambda steps: min(spaces.states * spaces.actions, steps * samples),
    )


def local_memq_bytes(config: Config, spaces: Spaces) -> int:
    """Roughly what ``local_memq`` takes for one run, by the end of training."""
    environments, entries = 1 + config.cousins.count, spaces.states * spaces.actions
    samples = config.trainer.steps * config.trainer.streams * spaces.agents
    buffers = 1 if pooled(config, spaces) else spaces.agents
    pairs, successors = min(buffers * entries, samples), min(buffers * entries * spaces.successors, samples)
    fusing = math.ceil(pairs / buffers) * spaces.agents * (24 + 16 * environments)
    return (
        spaces.agents * entries * (4 + 8 * environments)
        + 8 * buffers * spaces.states
        + 72 * (pairs + successors)
        + fusing
    )
