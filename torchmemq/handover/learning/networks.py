"""Q from the passes, by fitted value iteration on a few small networks.

Each network leaves out a share of the drives. So every drive has a Q from a network that never saw it, which gives the
returns of the next sweep, and shows whether the passes beat A3 at all.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.handover.drives import total_cost
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.learning.passes import Lessons
from torchmemq.handover.policies.base import A3Policy, Terms, planned
from torchmemq.handover.policies.passes import PassPolicy
from torchmemq.handover.portable import Decision, Networks, features, gaps_db

NETWORKS, HIDDEN = 4, (16, 8)
SWEEPS, TRACE = 2, 0.9
BATCHES, BATCH_STEPS, MOST_EPOCHS = 250, 256, 10
RATE, DECAY = 0.01, 0.3
WORST_RETURN = 3.3
"""In handovers."""
MATTERS_DB = 8.0
"""The error of a cell that is this much weaker than the strongest counts e times less."""
SURE_ERRORS = 0.5
"""By so many standard errors the passes must beat A3. The test already favours A3, which was tuned on these drives."""


class _Ensemble(torch.nn.Module):
    """All the networks at once, on standardised features and in units of a handover."""

    def __init__(self, inputs: int, generator: torch.Generator) -> None:
        super().__init__()
        sizes = list(pairwise((inputs, *HIDDEN, 1)))
        draws = (2 * torch.rand(NETWORKS, *size, generator=generator) - 1 for size in sizes)
        self.weights = torch.nn.ParameterList(draw / math.sqrt(draw.shape[1]) for draw in draws)
        self.biases = torch.nn.ParameterList(torch.zeros(NETWORKS, 1, outputs) for _, outputs in sizes)

    def forward(self, features: Tensor) -> Tensor:
        """``[network, step, candidate]``, from each network's own steps."""
        values = features.flatten(1, 2)
        for layer, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = torch.baddbmm(biases, torch.nn.functional.silu(values) if layer else values, weights)
        return values.view(features.shape[:3])

    def portable(self, mean: Tensor, spread: Tensor, handover_cost: float) -> Networks:
        """On raw features, and in units of cost."""
        weights, biases = ([own.detach().cpu().clone() for own in part] for part in (self.weights, self.biases))
        weights[0] /= spread[:, None]
        biases[0] -= mean[None] @ weights[0]
        weights[-1] *= handover_cost
        return Networks([(weight.numpy(), bias.numpy()) for weight, bias in zip(weights, biases, strict=True)])


def _batches(steps_of: list[Tensor], generator: torch.Generator) -> Tensor:
    """``[batch, network, step]``."""
    count = min(BATCHES, math.ceil(MOST_EPOCHS * len(steps_of[0]) / BATCH_STEPS))
    draws = (steps[torch.randint(len(steps), (count, BATCH_STEPS), generator=generator)] for steps in steps_of)
    return torch.stack(list(draws), dim=1)


def _taken(steps: Tensor, *tables: Tensor) -> list[Tensor]:
    return [table.index_select(0, steps.flatten()).unflatten(0, steps.shape) for table in tables]


def _descend(ensemble: _Ensemble, samples: Iterator[list[Tensor]], count: int) -> None:
    is_on_cpu = ensemble.weights[0].is_cpu
    optimiser = torch.optim.AdamW(ensemble.parameters(), RATE, weight_decay=DECAY, fused=is_on_cpu or None)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, count)
    with torch.enable_grad():
        for seen, target, weight in samples:
            error = ensemble(seen) - target
            # What all the candidates of a step have in common decides nothing.
            error = error - (weight * error).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
            optimiser.zero_grad()
            (weight * error.square()).mean().backward()
            optimiser.step()
            schedule.step()


class Fit(NamedTuple):
    networks: Networks
    unseen_q: Tensor
    """``[step, candidate]``, each from the network that left its drive out."""


def fit_networks(
    lessons: Lessons, gamma: float, margin_db: float, device: torch.device, *, ahead_only: bool = False
) -> Fit | None:
    """``None`` if there is too little to fit. With ``ahead_only``, Q leaves out the step's own cost."""
    drives, cost, handover_cost = lessons.drives, lessons.cost, lessons.drives.handover_cost
    is_real, left_out_by = drives.cell >= 0, drives.rank % NETWORKS
    steps_of = [(is_real[:, 1] & (left_out_by != network)).nonzero()[:, 0] for network in range(NETWORKS)]
    if not handover_cost or not all(map(len, steps_of)):
        return None
    seen = features(lessons.sight, lessons.outlook, lessons.passes.unit_m)
    spread, mean = torch.std_mean(torch.from_numpy(seen)[is_real], dim=0)
    spread = spread.masked_fill(spread < 1e-3, torch.inf)
    standard = (torch.from_numpy(seen) - mean).div_(spread).to(device)
    weight = (is_real * torch.from_numpy(gaps_db(lessons.sight.rsrp_dbm)).div(-MATTERS_DB).exp()).to(device)
    present = cost.masked_fill(~is_real, 0) * ahead_only

    generator = torch.Generator().manual_seed(drives.seed % 2**32)
    ensemble = _Ensemble(seen.shape[-1], generator).to(device)
    as_a3 = torch.from_numpy(gaps_db(lessons.sight.smoothed_dbm[..., 1])) * handover_cost / max(margin_db, 1.0)
    q = cost if ahead_only else as_a3.masked_fill(~is_real, torch.inf)
    for _ in range(SWEEPS):
        returns = SCANS.returns(drives.signs.user, drives.cell, cost, q, handover_cost, gamma, TRACE, 1) - present
        target = ((returns - returns.amin(1, keepdim=True)) / handover_cost).clamp(max=WORST_RETURN).to(device)
        batches = _batches(steps_of, generator).to(device)
        _descend(ensemble, (_taken(steps, standard, target, weight) for steps in batches), len(batches))
        networks = ensemble.portable(mean, spread, handover_cost)
        unseen_q = torch.from_numpy(networks.each_q(seen))[left_out_by, torch.arange(len(drives))]
        q = (unseen_q + present).masked_fill(~is_real, torch.inf)
    return Fit(networks, unseen_q)


def _beats_a3(lessons: Lessons, unseen_q: Tensor, decision: Decision) -> bool:
    drives = lessons.drives
    terms = decision.terms(lessons.sight, unseen_q.numpy(), decision.knows(lessons.outlook))
    plans = A3Policy(*decision[:3]).plan(drives), planned(drives.signs, Terms(*map(torch.from_numpy, terms)))
    by_a3, by_passes = (total_cost(drives, lessons.cost, drives.handover_cost, plan) for plan in plans)
    gains = drives.rank.bincount(by_a3 - by_passes)
    return bool(gains.mean() > SURE_ERRORS * gains.std() / math.sqrt(len(gains)))


def fit_passes(lessons: Lessons, a3: A3Policy, gamma: float, device: torch.device) -> PassPolicy:
    """It has no networks, and so is ``a3``, unless they beat that on training drives that they had not seen."""
    decision = Decision(a3.margin_db, a3.trigger_steps, a3.filter_weight, lessons.drives.handover_cost)
    can_tell = len(lessons.drives.rank.unique()) >= NETWORKS and decision.knows(lessons.outlook).any()
    fit = fit_networks(lessons, gamma, a3.margin_db, device) if can_tell else None
    networks = fit.networks if fit and _beats_a3(lessons, fit.unseen_q, decision) else Networks([])
    return PassPolicy(lessons.passes, networks, decision)
