"""The part of the context leader that decides, which is what a stored policy holds."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context, mask_by_context
from torchmemq.qlearning.leaders.base import JointDecision, Leader, LocalValues, Report
from torchmemq.qlearning.leaders.context.conflicts import Conflicts, Graph
from torchmemq.qlearning.leaders.context.corrections import Corrections, Entries
from torchmemq.qlearning.leaders.context.table import TermTable
from torchmemq.qlearning.tables.dense import DenseTable


class FixedContextLeader(Leader):
    """A leader that decides by a table of terms and its corrections, and learns nothing."""

    kind = "context"
    saved: ClassVar[tuple[str, ...]] = ("ready", "corrections")

    def __init__(self, table: TermTable, absent_state: int = -1) -> None:
        self.table, self._absent_state = table, absent_state
        (runs, agents), device = table.terms.values.shape[:2], table.terms.values.device
        self.corrections = Corrections(runs, agents, device)
        self.ready = torch.zeros(runs, dtype=torch.bool, device=device)
        """``[run]``: whether it has been planned on enough reports to be used."""

    def present(self, state: Tensor) -> Tensor:
        """Return the states, with −1 for the agents that have left."""
        return state.masked_fill(state == self._absent_state, -1)

    def local_values(self, local: DenseTable, state: Tensor, coordinated: Tensor) -> LocalValues:
        """Return what agents do without an order.

        In a coordinated state that is the local table's choice, which expects company.
        """
        values, is_apart = LocalValues(local, state), (~coordinated & self.ready[:, None])[..., None]
        value, action = self.table.least_apart(self.present(state))
        values.value, values.action = value.where(is_apart, values.value), action.where(is_apart, values.action)
        return values

    def _least(self, state: Tensor, where: Tensor) -> Tensor:
        return self.table.least(state, where)

    def _best(self, state: Tensor, where: Tensor, allowed: Tensor | None = None) -> Tensor:
        if allowed is None and self.corrections.is_empty:
            return self._least(state, where)
        corrected, has_entry = state, torch.zeros_like(where)
        if not self.corrections.is_empty:
            corrected, has_entry = self.corrections.best(state)
        if allowed is None:
            return corrected.where(has_entry[..., None], self._least(state, where & ~has_entry))
        corrected = corrected * has_entry[..., None]
        has_entry &= (allowed.gather(-1, corrected[..., None])[..., 0] | (state < 0)).all(-1)
        return corrected.where(has_entry[..., None], self.table.least(state, where & ~has_entry, allowed))

    def greedy(self, state: Tensor, coordinated: Tensor, allowed: Tensor | None) -> Tensor:
        """Return the greedy actions in states of either kind, if every order arrives.

        For ``allowed``, see ``TermTable.least``.
        """
        action = self._best(state, coordinated, allowed)
        if coordinated.is_cpu and coordinated.all():
            return action
        return action.where(coordinated[..., None], self.table.least_apart(state, allowed)[1])

    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        state, given = self.present(state), self.covers(state, coordinated, local)
        action = self._best(state, given)
        value = sum_in_order(self.table.read(state, action)) + self.corrections.read(state, action)
        return JointDecision(action, value, given)

    def learn(self, report: Report, step: int) -> None:
        """Learn nothing, since a stored table stays as it is."""

    def values(self, state: Tensor, action: Tensor, absent: Tensor, coordinated: Tensor) -> Tensor:
        state = self.present(state)
        action = action.masked_fill(state < 0, 0)
        correction = self.corrections.read(state, action) * coordinated
        return torch.where(
            self.ready[:, None], sum_in_order(self.table.read(state, action, coordinated)) + correction, absent
        )

    def covers(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> Tensor:
        return coordinated & self.ready[:, None]

    def export(self, run: int) -> dict[str, Tensor]:
        entries = {f"leader.{name}": part for name, part in self.corrections.of_run(run)._asdict().items()}
        tables = {"leader.terms": self.table.terms.values[run], "leader.ready": self.ready[run]}
        facts = {"absent_state": self._absent_state, "has_default_context": not self.table.has_own_context}
        if self.table.conflicts is not None and (graph := self.table.conflicts.of_run(run)) is not None:
            tables |= {f"leader.conflicts.{name}": part for name, part in graph._asdict().items()}
        return tables | entries | {f"leader.{name}": torch.tensor(fact) for name, fact in facts.items()}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], context: Context) -> "FixedContextLeader":
        mask = tensors["action_mask"][None]
        terms = DenseTable(mask_by_context(mask, context), len(tensors["leader.terms"]), counted=False)
        terms.values.copy_(tensors["leader.terms"])
        conflicts = None
        if context is DEFAULT_CONTEXT:
            conflicts = Conflicts(1, terms.values.shape[1], mask.shape[-1], mask.device)
            if "leader.conflicts.victim" in tensors:
                conflicts.replace([Graph._make(tensors[f"leader.conflicts.{name}"] for name in Graph._fields)])
        leader = FixedContextLeader(TermTable(terms, mask, conflicts or context), int(tensors["leader.absent_state"]))
        leader.ready.copy_(tensors["leader.ready"])
        leader.corrections.replace([Entries._make(tensors[f"leader.{name}"] for name in Entries._fields)])
        return leader
