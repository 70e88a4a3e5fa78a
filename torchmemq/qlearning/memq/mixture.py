"""Our local learner, which is model-based.

The transitions are estimated from counts, under a Dirichlet prior that mixes the cousins with weights from
cross-validation. Q is planned on that estimate.
"""

import copy
import re
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchmemq.compat.attributes import ReleasedPlanner
from torchmemq.core.settings.config import CousinSettings
from torchmemq.qlearning.cousins.base import Cousin, Samples
from torchmemq.qlearning.memq import evidence
from torchmemq.qlearning.memq.base import LocalLearner, LocalStep
from torchmemq.qlearning.memq.blend import Blend
from torchmemq.qlearning.memq.planning import Blended, blended, counted, planned, predicted
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.ptt import EstimatedPTT
from torchmemq.qlearning.tables.sparse_model import SparseModel
from torchmemq.runs.spacing import next_by_powers

LEAST_SAMPLES = 100
"""After the first step, it does not plan again on fewer."""


class MixturePlanner(ReleasedPlanner, LocalLearner[DenseTable]):
    """The planner fits the cousins and plans anew each time that the steps have doubled, and at the end."""

    takes_targets = False
    saved: ClassVar[tuple[str, ...]] = ("ptt", "acting", "exploring", "blends", "_is_stale")

    def __init__(
        self,
        settings: CousinSettings,
        gamma: float,
        schedules: Schedules,
        ptt: EstimatedPTT,
        make_table: Callable[[bool], DenseTable],
        cousins: Sequence[list[Cousin]],
        samples_per_step: int,
        optimistic_value: float | None,
        absent_state: int = -1,
    ) -> None:
        """
        Args:
            cousins: a list for each buffer.
            optimistic_value: in training, the most that an untried pair is taken to cost, which draws the agents there.
            absent_state: that of an agent which has left. It is worth 0, and is not learned from.
        """
        self._absent_state = absent_state
        self.settings, self._gamma, self.schedules, self.ptt = settings, gamma, schedules, ptt
        self.acting = make_table(False)
        self.exploring = self.acting if optimistic_value is None else make_table(False)
        self._optimistic_value = optimistic_value
        self.blends = [Blend(of_buffer, self.acting.values.device) for of_buffer in cousins]
        self._least_steps, self._is_stale = -(-LEAST_SAMPLES // samples_per_step), False
        ptt.keep_cost_squares()

    def fill(self, value: Tensor) -> None:
        self.acting.fill(value)
        self.exploring.fill(value)

    def observe(self, samples: LocalStep, step: int) -> None:
        state = samples.state
        if self._absent_state >= 0:
            state = state.masked_fill(state == self._absent_state, -1)
        self.ptt.record(state, samples.action, samples.cost, samples.next_state)
        self.plan(step)

    def next_plan(self, step: int) -> int:
        due = next_by_powers(max(step + 1, self._least_steps)) - 1 if step else 0
        return min(due, max(step, self.schedules.horizon - 1))

    def plan(self, step: int, steps: int = 1) -> None:
        self._is_stale = True
        if step == self.next_plan(step):
            self.refresh(step)

    @property
    def is_fresh(self) -> bool:
        return not self._is_stale

    def refresh(self, step: int) -> None:
        if self._is_stale:
            self.converge(step)

    def models(self) -> Iterator[tuple[Blended, Samples, tuple[int, slice]]]:
        """Weighs the cousins anew. For each buffer that has samples: its model, those, and the place of its agents."""
        for blend, samples, at, valid in self._each_buffer():
            blend.weigh(samples)
            yield blend.blended(samples, valid, with_moves=self._gamma > 0), samples, at

    def converge(self, step: int) -> None:
        for model, samples, at in self.models():
            self.acting.values[at] = planned(model, self._gamma, self.acting.values[at][0])
            if self._optimistic_value is not None:
                self._plan_optimistically(model, samples, at, self._optimistic_value)
        if self._absent_state >= 0:
            self.acting.values[:, :, self._absent_state] = 0
        self._is_stale = False

    def _plan_optimistically(
        self, model: Blended, samples: Samples, at: tuple[int, slice], optimistic_value: float
    ) -> None:
        most = torch.full_like(model.cost, optimistic_value).masked_fill(model.cost.isinf(), torch.inf)
        most[samples.state, samples.action] = torch.inf
        if (most < self.acting.values[at][0]).any():
            self.exploring.values[at] = planned(model, self._gamma, self.exploring.values[at][0], most)
        else:
            self.exploring.values[at] = self.acting.values[at]

    def _each_buffer(self) -> list[tuple[Blend, Samples, tuple[int, slice], Tensor]]:
        """List the buffers that have samples, with the place of their agents and their valid pairs."""
        mask, found = self.acting.action_mask.expand_as(self.acting.values), []
        for buffer, (blend, at) in enumerate(zip(self.blends, self.ptt.buffers(), strict=True)):
            samples = Samples(*self.ptt.transitions(buffer), self.ptt.states, self.acting.actions)
            found += [(blend, samples, at, mask[at][0])] if len(samples.state) else []
        return found

    def alone(self, cousin: int | None = None) -> DenseTable:
        """Return the table of one cousin by itself, or of the real samples. These keep any pooling that is certain."""
        table = DenseTable(self.acting.action_mask, self.acting.values.shape[1], counted=False, ties=self.acting.ties)
        for blend, samples, at, valid in self._each_buffer():
            real = counted(samples)[0]
            models, halves = [real], [(True, True)]
            if cousin is not None:
                one = blend.cousins[cousin]
                models = [_model_of(one, samples, real, valid)]
                halves = [(one.knows_moves, one.knows_costs)]
            elif certain := blend.certain():
                models = [real, _model_of(blend.cousins[certain[0]], samples, real, valid)]
                halves = [(False, True), (True, False)]
            shares = [
                model.known[:, None] * real.cost.new_tensor(half) for model, half in zip(models, halves, strict=True)
            ]
            whole = blended(models, shares, evidence.mean_cost(samples), valid)
            table.values[at] = planned(whole, self._gamma, self.acting.values[at][0])
        return table

    def tables_by_environment(self) -> list[DenseTable]:
        return [self.alone(cousin) for cousin in (None, *range(len(self.blends[0].cousins)))]

    def weights(self, step: int) -> Tensor:
        """Return ``[buffer, environment]``: what each cousin makes up of the model's moves, after the share of all the rest."""
        shares = torch.stack([blend.share[:-1, 0] for blend in self.blends])
        return torch.cat([1 - shares.sum(-1, keepdim=True), shares], dim=-1)

    def measures(self, step: int | None = None) -> dict[str, Tensor]:
        """Return each cousin's weight, and what they all make up of the model."""
        runs, cousins = len(self.acting.values), self.blends[0].cousins

        def by_run(name: str) -> Tensor:
            by_buffer = torch.stack([getattr(blend, name) for blend in self.blends]).cpu().double()
            return by_buffer.unflatten(0, (runs, -1)).mean(1)

        weights, found = by_run("weights"), {"cousin_weight": by_run("share").sum(1).amax(-1)}
        for n, (cousin, label) in enumerate(zip(cousins, labels_of(cousins), strict=True)):
            found |= {f"move_weight_{label}": weights[:, n, 0]} if cousin.knows_moves else {}
            found |= {f"cost_weight_{label}": weights[:, n, 1]} if cousin.knows_costs else {}
        if taken := sum(getattr(cousin, "samples_taken", 0) for cousin in cousins):
            found["twin_samples"] = torch.full((runs,), float(taken))
        return found | dict(zip(("move_strength", "cost_strength"), by_run("strength").T, strict=True))


def _model_of(cousin: Cousin, samples: Samples, real: SparseModel, valid: Tensor) -> SparseModel:
    """Fit a copy of the cousin, so that looking changes nothing, and return its model."""
    cousin = copy.deepcopy(cousin)
    with torch.enable_grad():
        cousin.fit(samples)
    return predicted(cousin, valid if cousin.knows_unseen else real.known.view_as(valid), with_moves=cousin.knows_moves)


def labels_of(cousins: Sequence[Cousin]) -> list[str]:
    """Return the cousins' names as parts of a measure's name. Cousins that share a name are numbered."""
    names = [re.sub(r"\W+", "_", cousin.name) for cousin in cousins]
    return [name if names.count(name) == 1 else f"{name}_{names[: n + 1].count(name)}" for n, name in enumerate(names)]
