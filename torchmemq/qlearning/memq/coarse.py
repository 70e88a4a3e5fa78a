"""MEMQ with coarse cousins, which are ours. The paper's cousins look further in time; these look wider in space.

The buffer's mean costs, and its expected next values, are each fitted by tables over squares of several sizes:

    Qᶜ(s, a) = cost(square, station, ARSS bin) + γ·next value(square, ARSS bin)

Agents act on Qᶜ + w·(Qᵉ − Qᶜ), with w = n/(n + shrink) for the visits n of the state's least tried action. So the
coarse cousins speak for a state until the real environment has seen enough of it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseFit, square
from torchmemq.qlearning.cousins.log_scale import LogScale
from torchmemq.qlearning.envs.sensing import Places
from torchmemq.qlearning.memq.ensemble import EnsembleMemq
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.runs.spacing import is_time_to_refit

PASSES = 3
_UNSHRUNK = 1e-3


class CoarseMemq(EnsembleMemq[DenseTable]):
    saved = ("acting", "_coarse_weight")

    def __init__(self, places: Places, make_table: Callable[[bool], DenseTable], **memq: Any) -> None:
        super().__init__(make_table=make_table, **memq)
        self.acting = self.exploring = make_table(False)
        self._slots = places.serving_slots
        self._station = places.choices[0].cpu() + 1
        self._squares = [square(places.points_m, side_m) for side_m in sorted(self.settings.grids_m, reverse=True)]
        self._coarse_weight = torch.ones(len(self._station))

    def fill(self, value: Tensor) -> None:
        super().fill(value)
        self.acting.fill(value)

    def plan(self, step: int, steps: int = 1) -> None:
        super().plan(step, steps)
        if is_time_to_refit(step, self.schedules.horizon):
            self._refit()

    def measures(self, step: int | None = None) -> dict[str, Tensor]:
        return super().measures(step) | {"coarse_weight": self._coarse_weight}

    def _refit(self) -> None:
        """Make one backup of the coarse cousins. Agents with a common buffer share them."""
        runs, agents, states, _ = self.acting.values.shape
        every_state = torch.arange(states, device=self.orders.device)[:, None].expand(runs, -1, agents)
        pairs, counts = self.ptt.seen(), self.ptt.counts()
        ahead = self.ptt.expect(self.acting.least_value(every_state), torch.ones_like(self.orders[..., 0]))
        for run in range(runs):
            weights, valid = [], self.acting.action_mask[run, 0]
            for agent in range(1 if self.ptt.common else agents):
                seen = pairs.state[run, :, agent] >= 0
                state, action, cost, count, later = (part[run, seen, agent] for part in (*pairs, counts, ahead))
                targets = (part.cpu().double() for part in (cost, later, count))
                coarse = self._coarse_values(run, state.cpu(), action.cpu(), *targets).to(state.device)
                visits = torch.zeros_like(coarse).index_put((state, action), count.float())
                least = visits.masked_fill(~valid, torch.inf).amin(-1, keepdim=True)
                agents_of_buffer, real = (
                    slice(None) if self.ptt.common else agent,
                    least / (least + self.settings.shrink),
                )
                self.acting.values[run, agents_of_buffer] = coarse + real * (
                    self.ensemble.values[run, agents_of_buffer] - coarse
                )
                weights.append(1 - (real[state, 0].cpu().double() * count.cpu()).sum() / count.sum().cpu())
            self._coarse_weight[run] = torch.stack(weights).mean()

    def _coarse_values(
        self, run: int, state: Tensor, action: Tensor, cost: Tensor, ahead: Tensor, count: Tensor
    ) -> Tensor:
        """Qᶜ as ``[state, action]``, from the pairs of one buffer. It is fitted in float64 on the CPU."""
        scale = LogScale.of(cost, torch.ones_like(cost))
        values = scale.cost(self._fitted(run, state, action, scale.logarithm(cost), count, by_action=True))
        if self._gamma:
            matters = self._slots > 1 or not self.settings.pool_actions
            values = values + self._gamma * self._fitted(run, state, action, ahead, count, by_action=matters)
        return values.float()

    def _fitted(
        self, run: int, state: Tensor, action: Tensor, target: Tensor, count: Tensor, *, by_action: bool
    ) -> Tensor:
        """Return ``[state, action]``: terms for the part of a state that is not its place, and then for each square."""
        station = self._station[run]
        (cells, actions), stations = station.shape, int(station.max()) + 1
        rest = torch.arange(self.ptt.states // cells, device=state.device)[:, None].expand(-1, actions)
        by_rest = [rest, rest % self._slots * actions + torch.arange(actions, device=state.device)][: 1 + by_action]
        by_cell = [squares[:, None] * stations + station * by_action for squares in self._squares]
        keys = [key[state % len(rest), action] for key in by_rest] + [
            key[state // len(rest), action] for key in by_cell
        ]
        fit = CoarseFit(keys, [_UNSHRUNK] * len(by_rest) + [self.settings.shrink] * len(by_cell), count)
        mean = (target * count).sum() / count.sum()
        fit.fit(target - mean, PASSES)
        terms = [table.read(key) for table, key in zip(fit.tables, by_rest + by_cell, strict=True)]
        of_rest, of_cell = sum(terms[: len(by_rest)], mean), sum(terms[len(by_rest) :], torch.zeros_like(mean))
        return (of_cell[:, None] + of_rest).flatten(0, 1)
