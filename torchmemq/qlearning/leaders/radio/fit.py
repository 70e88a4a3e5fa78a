"""What the TXs have reported to the leader in coordinated states, and the fit of its table to that.

Summed over the TXs, a report's cost and future are Table II's target. Each of the two is fitted by coarse tables:

    log cost ≈ term(bin) + term(cell, action) + a shrunk rest(cell, action, bin)
    future   ≈ term(measured ARSS bin) + term(cell) + term(cell, action)

The last term is there only with handover, as no action changes the future otherwise. Coarse cousins add their squares.
The smooth cousin is fitted first, and each link's term then learns what it leaves over.
"""

import copy

import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseFit, square
from torchmemq.core.kernels.sums import sums_by
from torchmemq.core.kernels.threads import side_by_side
from torchmemq.core.settings.config import CousinSettings
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.cousins.link_map import LinkMap
from torchmemq.qlearning.cousins.log_scale import LogScale
from torchmemq.qlearning.kernels.radio import BINS
from torchmemq.qlearning.leaders.radio.table import RadioTable
from torchmemq.runs.spacing import has_doubled, is_time_to_refit

PASSES = 6
_UNSHRUNK, LINK_SHRINK, REST_SHRINK, FUTURE_SHRINK = 1e-3, 0.1, 10.0, 30.0
FUTURE_KEPT = 0.25
"""Of the weight of a reported future, at each refit. Old ones rest on tables that are gone."""
Terms = tuple[Tensor, Tensor, Tensor]
"""Of each link and of each bin, and what they leave of each target."""


class RadioFit(Stateful):
    """Running sums, which are all that the fit needs."""

    saved = ("_count", "_cost", "_handovers", "_handover_cost", "_weight", "_future")

    def __init__(self, table: RadioTable, cousins: CousinSettings, min_reports: int, horizon: int) -> None:
        self._table, self._min_reports, self._horizon, self._square_shrink = table, min_reports, horizon, cousins.shrink
        plan = table.plan
        self._has_handover = plan.serving_slots > 1
        self._count, self._cost = torch.zeros_like(table.cost), torch.zeros_like(table.cost)
        self._handovers, self._handover_cost = (
            torch.zeros_like(table.cost) if self._has_handover else None for _ in range(2)
        )
        self._measured_bins = table.future_by_arss.shape[-1]
        self._weight, self._future = (
            table.future_by_link.new_zeros(*table.future_by_link.shape, self._measured_bins) for _ in range(2)
        )
        self._first_entry = (
            torch.arange(len(table.future_by_link), device=table.future_by_link.device)
            * table.future_by_link[0].numel()
        )
        self._squares = [
            square(plan.points_m, side_m).to(plan.valid.device) for side_m in sorted(cousins.grids_m, reverse=True)
        ]
        runs = range(len(plan.valid)) if cousins.has("smooth") else ()
        self._maps = [LinkMap(plan.points_m, plan.station[run], plan.valid[run]) for run in runs]

    def table_without_cousins(self) -> RadioTable:
        plain = copy.copy(self)
        plain._table, plain._maps, plain._squares = copy.copy(self._table), [], []
        plain._table.cost = self._table.cost.clone()
        for run in self._table.ready.nonzero()[:, 0].tolist():
            plain._table.cost[run] = plain._fitted_costs(run)
        return plain._table

    def record(self, state: Tensor, action: Tensor, cost: Tensor, future: Tensor | None, where: Tensor) -> None:
        """Record the steps that were reported, which are ``where[run, batch]``.

        The other arguments are ``[run, batch, agent]``.
        """
        entry, level, changes = self._table.keys(state, action)
        entry = (entry + self._first_entry[:, None, None]).flatten()
        key, sent = entry * BINS + level.flatten(), where[..., None].expand_as(cost).to(cost.dtype)
        sums = [(self._count, key, sent), (self._cost, key, sent * cost)]
        if self._handovers is not None and self._handover_cost is not None:
            sums += [(self._handovers, key, sent * changes), (self._handover_cost, key, sent * changes * cost)]
        if future is not None:
            key = entry * self._measured_bins + self._table.measured_bin(state).flatten()
            sums += [(self._weight, key, sent), (self._future, key, sent * future)]
        for total, index, added in sums:
            total.view(-1).index_add_(0, index, added.flatten())

    def is_due(self, step: int) -> bool:
        """Whenever the steps have doubled, and at equal times through the run."""
        return has_doubled(step) or is_time_to_refit(step, self._horizon)

    def refit(self) -> None:
        runs = (self._count.sum((1, 2, 3)) >= self._min_reports).nonzero()[:, 0].tolist()
        side_by_side(self._refit, runs, allowed=self._count.is_cpu)
        self._table.keeps_ties = True
        self._weight *= FUTURE_KEPT
        self._future *= FUTURE_KEPT

    def _refit(self, run: int) -> None:
        table = self._table
        table.handover[run] = self._handover(run)
        table.cost[run] = self._fitted_costs(run)
        self._fit_future(run)
        table.ready[run] = True

    def usual_costs(self) -> Tensor:
        """Return ``[run, cell, action]``: the table's costs, averaged over the bins as often as each was reported."""
        reports = self._count.sum((1, 2))
        share = reports / reports.sum(-1, keepdim=True).clamp(min=1)
        # Not a matrix product, whose last bit depends on where a run lies in memory, and so on the chunk.
        return (self._table.cost * share[:, None, None]).sum(-1)

    def _handover(self, run: int) -> Tensor | float:
        """Return how much more a report costs with a handover than without, among those that are otherwise alike."""
        if self._handovers is None or self._handover_cost is None:
            return 0.0
        count, handovers = self._count[run], self._handovers[run]
        share = handovers / count.clamp(min=1)
        covariance = (self._handover_cost[run] - share * self._cost[run]).sum()
        variance = (handovers * (1 - share)).sum()
        return (covariance / variance.clamp(min=1e-6)).clamp(min=0)

    def _places(self, run: int, *, by_station: bool) -> list[Tensor]:
        """Return the keys ``[cell, action]`` of the coarse cousins."""
        station = self._table.plan.station[run] + 1
        return [squares[:, None] * (int(station.max()) + 1) + station * by_station for squares in self._squares]

    def _fitted_costs(self, run: int) -> Tensor:
        key = self._count[run].flatten().nonzero()[:, 0]
        entry, level, count = key // BINS, key % BINS, self._count[run].flatten()[key]
        total = self._cost[run].flatten()[key]
        if self._handovers is not None:
            total = total - self._table.handover[run] * self._handovers[run].flatten()[key]
        scale = LogScale.of(total / count, count)
        target = scale.logarithm(total / count)

        terms = self._smooth_terms if self._maps else self._coarse_terms
        of_link, of_bin, rest = terms(run, entry, level, target, count)
        fitted = of_link[:, None] + of_bin
        fitted.view(-1)[key] += rest * count / (count + REST_SHRINK)
        return scale.cost(fitted).view_as(self._count[run])

    def _coarse_terms(self, run: int, entry: Tensor, level: Tensor, target: Tensor, count: Tensor) -> Terms:
        entries = torch.arange(self._table.future_by_link[run].numel(), device=entry.device)
        links = [*(place.flatten() for place in self._places(run, by_station=True)), entries]
        # Without squares to fall back on, a link's own term has to be taken almost whole.
        shrinks = [_UNSHRUNK, *[self._square_shrink if self._squares else LINK_SHRINK] * len(links)]
        fit = CoarseFit([level, *(link[entry] for link in links)], shrinks, count)
        rest = target - fit.fit(target, PASSES)
        # A bin that nobody has reported from takes the term of the next one that has.
        seen_bins, bin_terms = fit.tables[0]
        every_bin = torch.arange(BINS, device=entry.device)
        of_bin = bin_terms[torch.searchsorted(seen_bins, every_bin).clamp(max=len(seen_bins) - 1)]
        return _link_terms(fit, links), of_bin, rest

    def _smooth_terms(self, run: int, entry: Tensor, level: Tensor, target: Tensor, count: Tensor) -> Terms:
        of_link, of_bin, _ = self._maps[run].fit(entry, level, BINS, target, count)
        rest = target - of_link[entry] - of_bin[level]
        # What a link's bins have in common is the link's own. Reports from one bin are alike for other reasons too.
        total, reports = (sums_by(entry, part, len(of_link)) for part in (count * rest, count))
        across_bins = total.square().sum() - (count * rest).square().sum()
        shared = (across_bins / (reports.square().sum() - count.square().sum()).clamp(min=1)).clamp(min=0)
        noise = (count * rest.square()).mean()
        of_entry = total * shared / (reports * shared + noise + 1e-30)
        return of_link + of_entry, of_bin, rest - of_entry[entry]

    def _fit_future(self, run: int) -> None:
        table, weight = self._table, self._weight[run].flatten()
        if not len(key := (weight > 1e-6).nonzero()[:, 0]):
            return
        entry, level, count = key // self._measured_bins, key % self._measured_bins, weight[key]
        target = self._future[run].flatten()[key] / count
        cells, actions = table.future_by_link[run].shape
        entries = torch.arange(cells * actions, device=key.device)
        links = [*(place.flatten() for place in self._places(run, by_station=False)), entries // actions]
        if self._has_handover:
            links += [*(place.flatten() for place in self._places(run, by_station=True)), entries]
        mean = (target * count).sum() / count.sum()
        fit = CoarseFit([level, *(link[entry] for link in links)], [FUTURE_SHRINK] * (1 + len(links)), count)
        fit.fit(target - mean, PASSES)
        table.future_by_link[run] = (mean + _link_terms(fit, links)).view(cells, actions)
        table.future_by_arss[run] = fit.tables[0].read(torch.arange(self._measured_bins, device=key.device))


def _link_terms(fit: CoarseFit, links: list[Tensor]) -> Tensor:
    """Sum, for each cell and action, the fit's terms but the first, which is the bin's."""
    return torch.stack([coarse.read(link) for coarse, link in zip(fit.tables[1:], links, strict=True)]).sum(0)
