"""The paper's MEMQ: Q-learning in the real environment and in its digital cousins, fused into one ensemble table.

Each environment n has its own table Q⁽ⁿ⁾. The real one (n = 1) learns from real steps and from replay. A cousin
learns from the buffer's mean costs and the transitions (P̂ₐ)ⁿ. The ensemble follows their weighted sum.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, TypeVar

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.settings.config import CousinSettings
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.kernels.tables import select
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.memq.base import LocalLearner, LocalStep
from torchmemq.qlearning.memq.coverage import best_orders
from torchmemq.qlearning.memq.model_tables import ModelBackups
from torchmemq.qlearning.memq.pooling import pooled_expectation
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.memq.weighting import Weighting, make_weighting
from torchmemq.qlearning.tables.ptt import EstimatedPTT
from torchmemq.runs.spacing import has_doubled

FUSED_PAIRS_PER_SAMPLE = 1
"""The ensemble is refreshed as often as this many table entries for each real sample pay for."""
FUSED_PAIRS_PER_STEP = 256
"""The same for each step, which has a fixed cost however few streams there are."""
LEAST_FUSINGS = 50
SKIP = -1
SETTLED = 1e-6
"""What ``converge`` leaves of the distance to the fixed point."""


class Table(Protocol):
    """The operations that MEMQ needs of a Q-table; see ``DenseTable``."""

    def fill(self, value: Tensor) -> None: ...
    def least_value(self, state: Tensor) -> Tensor: ...
    def read(self, state: Tensor, action: Tensor) -> Tensor: ...
    def write(self, state: Tensor, action: Tensor, value: Tensor) -> None: ...
    def update(self, state: Tensor, action: Tensor, target: Tensor, rates: Tensor) -> None: ...


AnyTable = TypeVar("AnyTable", bound=Table)


@arithmetic
def _overridden(where: Tensor, override: Tensor, target: Tensor, state: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Apply the U→C targets. On a GPU, assume that the mask is not empty: ``any()`` would synchronise."""
    may_be_any = not getattr(where, "is_cpu", True) or bool(where.any())
    return select(where, override, target), select(where, state, SKIP), may_be_any


def cousin_weight(weights: Tensor) -> Tensor:
    """Return ``[run]``: the share of the weights that is not the real environment's, as a mean over agents."""
    return 1 - weights[:, 0, :, 0].cpu().double().mean(-1)


class EnsembleMemq(LocalLearner[AnyTable]):
    """The paper's local learner, for all agents of a batch at once. Arguments are ``[run, batch, agent]``."""

    takes_targets = True
    saved: ClassVar[tuple[str, ...]] = (
        "ptt",
        "tables",
        "ensemble",
        "orders",
        "models",
        "weighting",
        "_since_fused",
        "_credit",
    )

    def __init__(
        self,
        settings: CousinSettings,
        gamma: float,
        schedules: Schedules,
        batch: Batch,
        ptt: EstimatedPTT,
        make_table: Callable[[bool], AnyTable],
        orders: Tensor,
        pairs_at_most: Callable[[int], int],
        models: Sequence[Sequence[Cousin]] = (),
        weighting: Weighting | None = None,
    ) -> None:
        """
        Args:
            make_table: gives a table that counts visits, or not.
            orders: ``[run, agent, cousin]``.
            pairs_at_most: a bound on the pairs in the buffer after so many steps. Sweeps are timed by it and not by
                the true number, so that a run does not depend on the others in its batch.
            models: more cousins, each with a copy for each buffer. Their tables must be dense, and come last.
            weighting: in place of the one that the settings name.
        """
        self.settings, self._gamma, self._streams = settings, gamma, batch.streams
        self.schedules, self.ptt, self._pairs_at_most = schedules, ptt, pairs_at_most
        self.orders = torch.cat([orders.new_ones(*orders.shape[:2], 1), orders], dim=-1)
        self.models = [ModelBackups(copies) for copies in models]
        self.weighting = make_weighting(weighting or settings.weighting, *orders.shape[:2])
        self._first_model = self.orders.shape[-1]
        environments = self._first_model + len(self.models)
        self.tables, self.ensemble = [make_table(True) for _ in range(environments)], make_table(False)
        self.acting = self.exploring = self.ensemble
        self._updates = [self.settings.replay] + [self.settings.updates] * (environments - 1)
        self._generators = [(ptt.generator(2 * n), ptt.generator(2 * n + 1)) for n in range(environments)]
        # A refresh costs as much as many steps of one stream. Still, a short run gets its share of them.
        self._steps_between_fusing = min(
            -(-settings.refresh_samples // batch.streams), schedules.horizon // LEAST_FUSINGS
        )
        # Credit is in whole numbers of 1/1024 updates.
        self._credit, self._since_fused = [0] * environments, 0

    def fill(self, value: Tensor) -> None:
        for table in (*self.tables, self.ensemble):
            table.fill(value)

    def observe(self, samples: LocalStep, step: int) -> None:
        self.learn(samples.state, samples.action, samples.cost, samples.next_state, step, samples.meeting)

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
            target, overridden, may_be_any = _overridden(*override, target, state)
            for cousin in self.tables[1:] if may_be_any else ():
                cousin.update(overridden, action, target, rates)
        real.update(state, action, target, rates)
        self.plan(step)

    def learned_by_steps(self) -> tuple[AnyTable, Tensor]:
        return self.tables[0], self.schedules.rates(0)

    def next_plan(self, step: int) -> int:
        if self.settings.backup == "sampled" or self.settings.choose_from:
            return step
        pairs, horizon = self._pairs_at_most(step + 1), self.schedules.horizon
        waits = [self._fusing_interval(pairs) - self._since_fused]
        earned = (round(updates * self._streams * 1024) for updates in self._updates)
        waits += [((pairs << 10) - credit) // rate for credit, rate in zip(self._credit, earned, strict=True) if rate]
        return max(step, min(step + min(waits) - 1, 2 ** step.bit_length() - 1, horizon - 1))

    def plan(self, step: int, steps: int = 1) -> None:
        """Spend the updates of the ``steps`` up to this one on the buffer, and refresh the ensemble if it is due."""
        pairs, last = self._pairs_at_most(step + 1), step + 1 == self.schedules.horizon
        if self.settings.choose_from and step + 1 == math.ceil(self.settings.pilot_share * self.schedules.horizon):
            self._choose_orders()
        # A buffer that grows faster than the updates pay for is still swept whenever the steps have doubled.
        doubled = has_doubled(step)
        for n, updates in enumerate(self._updates):
            self._credit[n] += steps * round(updates * self._streams * 1024)
            due = self._credit[n] >> 10
            is_sampled = self.settings.backup == "sampled" and n < self._first_model
            if is_sampled and due:
                self._credit[n] -= due << 10
                self._sample(n, due, step)
            elif not is_sampled and updates and (due >= pairs or doubled or last):
                self._credit[n] = 0
                self._sweep(n)
        self._since_fused += steps
        if self._since_fused >= self._fusing_interval(pairs) or last:
            self.refresh(step)

    def alone(self) -> AnyTable:
        return self.tables[0]

    def tables_by_environment(self) -> list[AnyTable]:
        return self.tables

    @property
    def is_fresh(self) -> bool:
        return not self._since_fused

    def refresh(self, step: int) -> None:
        if not self.is_fresh:
            self._fuse(step, self.schedules.kept(step + 1 - self._since_fused, step + 1))

    def converge(self, step: int) -> None:
        """Solve every environment as the buffer has it, and make the ensemble their weighted sum."""
        sweeps = math.ceil(math.log(SETTLED) / math.log(self._gamma)) if self._gamma else 1
        for n in range(len(self.tables)):
            self._sweep(n, sweeps)
        self._fuse(step, keep=0.0)

    def _fusing_interval(self, pairs: int) -> int:
        """Return the number of steps between two refreshes of the ensemble."""
        paid_for = FUSED_PAIRS_PER_SAMPLE * self._streams + FUSED_PAIRS_PER_STEP
        return max(-(-pairs // paid_for), self._steps_between_fusing)

    def _choose_orders(self) -> None:
        real, (state, action, _) = self.tables[0], self.ptt.seen()
        greedy = real.read(state, action) == real.least_value(state)
        self.orders[..., 1:] = best_orders(self.ptt, greedy, self._gamma, self.settings)

    def measures(self, step: int | None = None) -> dict[str, Tensor]:
        """Return the cousins' mean order where they are chosen, and their share of the ensemble at a given step."""
        chosen = {"cousin_order": self.orders[..., 1:].cpu().double().mean((1, 2))} if self.settings.choose_from else {}
        if step is None:
            return chosen
        return {"cousin_weight": cousin_weight(self.weights(step))} | chosen

    def weights(self, step: int) -> Tensor:
        """Return the weights ``[run, 1, agent, environment]``. Looking does not change a weighting that remembers."""
        state, action, _ = self.ptt.seen()
        return copy.deepcopy(self.weighting).of_all(
            self._values(state, action), state[..., None], self.schedules.tau(step)
        )

    def _sample(self, n: int, count: int, step: int) -> None:
        """Q-learning on ``count`` transitions of environment n, from pairs drawn from the buffer."""
        table, (drawing, walking) = self.tables[n], self._generators[n]
        pairs = self.ptt.draw(count, drawing, step)
        end = self.ptt.walk(pairs.state, pairs.action, self.orders[..., n], walking, step)
        target = rules.q_learning_target(pairs.cost, table.least_value(end), self._gamma)
        table.update(pairs.state, pairs.action, target, self.schedules.rates(step))

    def _sweep(self, n: int, sweeps: int = 1) -> None:
        """Expected backups of every pair that environment n knows."""
        table: Any = self.tables[n]
        if n >= self._first_model:
            self.models[n - self._first_model].sweep(self.ptt, table, self._gamma, sweeps)
            return
        pairs, (runs, agents, _) = self.ptt.seen(), self.orders.shape
        every_state = torch.arange(self.ptt.states, device=self.orders.device)[:, None].expand(runs, -1, agents)
        expect = pooled_expectation if self.settings.pool_actions else EstimatedPTT.expect
        for _ in range(sweeps):
            next_value = expect(self.ptt, table.least_value(every_state), self.orders[..., n])
            table.write(pairs.state, pairs.action, rules.q_learning_target(pairs.cost, next_value, self._gamma))

    def _values(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.stack([table.read(state, action) for table in self.tables], dim=-1)

    def _fuse(self, step: int, keep: float) -> None:
        """Equation 4. Pairs that are not in the buffer are equal in all tables, unless a cousin knows them."""
        state, action, _ = self.ptt.seen()
        values = self._values(state, action)
        weights = self.weighting.of_all(values, state[..., None], self.schedules.tau(step))
        fused = rules.ensemble(self.ensemble.read(state, action), values, weights, keep)
        if knowing := [n for n, model in enumerate(self.models, self._first_model) if model.knows_unseen]:
            self._fuse_unseen(knowing, weights[:, 0, :, None, None, knowing], keep)
        self.ensemble.write(state, action, fused)
        self._since_fused = 0

    def _fuse_unseen(self, knowing: list[int], weights: Tensor, keep: float) -> None:
        """Fuse the pairs that are not in the buffer. The cousins that are ``knowing`` share all the weight there."""
        dense: list[Any] = [self.ensemble, *(self.tables[n] for n in knowing)]
        ensemble, *tables = (table.values for table in dense)
        total = weights.sum(-1, keepdim=True)
        fused = rules.ensemble(ensemble, torch.stack(tables, dim=-1), weights / total.clamp(min=1e-30), keep)
        ensemble.copy_(torch.where(total[..., 0] > 0, fused, ensemble))


def cousin_orders(settings: CousinSettings, batch: Batch, agents: int) -> Tensor:
    """Return the cousins' orders as ``[run, agent, cousin]``."""
    orders = torch.tensor(settings.orders_by_agent(agents), dtype=torch.long, device=batch.device)
    return orders.expand(batch.runs, -1, -1)
