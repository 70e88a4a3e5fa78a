"""Corrects a twin for actions that slip: the real action a does what the twin's action b does, with the probability W[a, b].

Noise in actuation is a common gap between a simulator and the world. The correction is learned from all states
together, so it keeps all that the twin knows of each one. W is fitted on the CPU, by expectation-maximisation.
"""

import math

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.base import ROUNDS, Samples
from torchmemq.qlearning.tables.sparse_model import SparseModel, mixed_rows


def _fitted(likelihood: Tensor, action: Tensor, count: Tensor, allowed: Tensor) -> tuple[Tensor, float]:
    """Return the expected counts ``[action, outcome]`` among the ``allowed`` outcomes, and the log-likelihood."""
    counts = allowed.double()
    for _ in range(ROUNDS):
        joint = (counts / counts.sum(-1, keepdim=True))[action] * likelihood
        total = joint.sum(-1, keepdim=True)
        counts = (1e-9 * allowed.double()).index_add_(0, action, joint / total * count[:, None])
    return counts, float(total[:, 0].log() @ count)


def confusion_of(by_action: Tensor, samples: Samples) -> Tensor | None:
    """Return W, or ``None`` unless the Bayesian information criterion prefers it to the twin as it is.

    Args:
        by_action: ``[row, action]``, the twin's probability of each real transition, had the action been that one.
    """
    actions, action, count = samples.actions, samples.action, samples.count.double()
    # The last outcome is that the twin is simply wrong, so that no slip has to account for that.
    likelihood = torch.nn.functional.pad(by_action.double(), (0, 1), value=1 / (samples.states + 1))
    identity = torch.eye(actions, dtype=torch.bool)
    without_slips = torch.nn.functional.pad(identity, (0, 1), value=True)
    counts, _ = _fitted(likelihood, action, count, torch.ones_like(without_slips))
    allowed = without_slips | (counts >= 1)
    counts, fit = _fitted(likelihood, action, count, allowed)
    penalty = int((allowed & ~without_slips).sum()) * math.log(count.sum()) / 2
    if fit - penalty <= _fitted(likelihood, action, count, without_slips)[1] + 1e-6:
        return None
    counts = counts[:, :-1] + identity
    return (counts / counts.sum(-1, keepdim=True)).float()


def shares_of(table: SparseModel, state: Tensor, action: Tensor, confusion: Tensor) -> tuple[Tensor, Tensor]:
    """Return each state's pairs ``[n, action]``, and the share of each among those that the twin knows."""
    pairs = state[:, None] * len(confusion) + torch.arange(len(confusion), device=state.device)
    shares = confusion[action] * (table.first[pairs + 1] > table.first[pairs])
    return pairs, shares / shares.sum(-1, keepdim=True).clamp(min=1e-30)


def slipping(table: SparseModel, state: Tensor, action: Tensor, confusion: Tensor) -> SparseModel:
    """Return the corrected model of these pairs."""
    return mixed_rows(table, *shares_of(table, state, action, confusion))
