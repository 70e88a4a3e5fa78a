"""Afterstate values from logs, by fitted value iteration on coarse cousins.

A log holds what every candidate would have cost, and handovers do not move the user. So each step is a sample for all
its candidates, and nothing has to be explored. Each sweep follows the present greedy policy along the paths, and fits
the tables to its λ-returns. A cousin of the paper's, of order n, does the same with n steps taken as one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseFit, CoarseTable
from torchmemq.core.kernels.sums import distance_weights, sum_in_order
from torchmemq.core.settings.config import CousinSettings
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.kernels.layout import MEASURED_TABLES, NOWHERE
from torchmemq.handover.policies.values import STEPS_AT_ONCE, all_keys
from torchmemq.handover.signs import Signs

MEASURED_SHRINK = 30.0
"""For the tables of measurements, which all places fill together. The first of them carries the level, and is hardly shrunk."""
SHRINK_FACTORS = (1.0, 0.3, 0.1, 0.03, 3.0)


class Fitting(NamedTuple):
    gamma: float
    trace: float
    sweeps: int
    pairs: bool
    ahead_only: bool = False
    """Whether the tables hold only what follows a step, and not its own cost."""


class Fitted(NamedTuple):
    tables: list[CoarseTable]
    cousin_weight: float
    """That of the paper's cousins in the ensemble."""
    shrink: float


def _shrinks(fit: CoarseFit, of_places: float) -> list[float]:
    return [1.0] + [MEASURED_SHRINK] * (MEASURED_TABLES - 1) + [of_places] * (len(fit.tables) - MEASURED_TABLES)


def _best_shrink(fit: CoarseFit, target: Tensor, held: Tensor, around: float) -> float:
    """That with which the other samples best foretell those that are ``held``."""

    def error(shrink: float) -> float:
        fit.restart(_shrinks(fit, shrink), (~held).float())
        return float(((fit.fit(target, passes=3) - target).square() * held).double().cumsum(0)[-1])

    return min((around * factor for factor in SHRINK_FACTORS), key=error)


def keys_by_table(signs: Signs, grids_m: list[float], *, pairs: bool) -> list[Tensor]:
    """Those of the real candidates. They are the largest thing in memory, so small ones are kept small.

    They are filled in place: pieces would leave as much again in holes between them.
    """
    real, tables, done = signs.cell >= 0, list[Tensor](), 0
    for keys, is_real in zip(all_keys(signs, grids_m, pairs=pairs), real.split(STEPS_AT_ONCE), strict=True):
        if not tables:
            kinds = [torch.short] * MEASURED_TABLES + [torch.long] * (keys.shape[1] - MEASURED_TABLES)
            tables = [torch.empty(int(real.sum()), dtype=kind) for kind in kinds]
        step, slot = is_real.nonzero(as_tuple=True)
        place = step * keys[0].numel() + slot
        for n, table in enumerate(tables):
            table[done : done + len(place)] = keys.flatten()[n * keys.shape[2] :].index_select(0, place)
        done += len(place)
    return tables


def fit_values(
    signs: Signs, cost: Tensor, handover_cost: float, cousins: CousinSettings, fitting: Fitting, held: Tensor
) -> Fitted:
    """``held[step]`` marks the drives on which to choose how much places are shrunk, if any. It is on the tables' device."""
    real, device = signs.cell >= 0, held.device
    held = held[:, None].expand_as(real)[real]
    q, shrink = cost.clone(), cousins.shrink
    keys = keys_by_table(signs, sorted(cousins.grids_m, reverse=True), pairs=fitting.pairs)
    table_count = len(keys)
    # Each table's keys are let go as soon as the fit has numbered them.
    one_by_one = (keys.pop(0).long().to(device) for _ in range(table_count))
    fit = CoarseFit(one_by_one, [1.0] * table_count, held.float(), NOWHERE)
    present_cost = cost[real] if fitting.ahead_only else 0

    def returns(order: int) -> Tensor:
        rule = handover_cost, fitting.gamma, fitting.trace, order
        return (SCANS.returns(signs.user, signs.cell, cost, q, *rule)[real] - present_cost).to(device)

    def sweep(order: int, count: int) -> Tensor:
        for _ in range(count):
            fitted = fit.fit(returns(order), passes=1)
            q[real] = fitted.cpu() + present_cost
        return fitted

    if held.any() and not held.all():
        fit.restart(_shrinks(fit, shrink), (~held).float())
        sweep(1, 2)
        shrink = _best_shrink(fit, returns(1), held, shrink)
    fit.restart(_shrinks(fit, shrink), torch.ones_like(held, dtype=torch.float32))
    fitted_by_order, values_by_order = [], []
    for order in (1, *cousins.orders_by_agent(1)[0]):
        fitted_by_order.append(sweep(order, fitting.sweeps))
        values_by_order.append([table.values.clone() for table in fit.tables])
    samples = torch.stack(fitted_by_order, dim=-1)[None, :, None]
    weights = distance_weights(samples, torch.ones_like(samples[..., :1], dtype=torch.bool), cousins.tau).flatten()
    tables = [
        CoarseTable(table.keys, sum_in_order(torch.stack(values, dim=-1) * weights))
        for table, *values in zip(fit.tables, *values_by_order, strict=True)
    ]
    return Fitted(tables, 1 - float(weights[0]), shrink)
