"""Update rules as pure functions. Values are costs, so each takes a minimum where the paper prints a maximum."""

import math

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.qlearning.kernels.tables import select


@arithmetic
def q_learning_target(cost: Tensor, next_value: Tensor, gamma: float) -> Tensor:
    """Target of a local table (Bozkus and Mitra, equation 3, and U→U in Table II)."""
    return cost + next_value * gamma


@arithmetic
def uncoordinated_to_coordinated_target(costs: Tensor, next_joint_value: Tensor, gamma: float) -> Tensor:
    """Target of the local tables when the agents meet (Table II): each takes an equal share of the joint value.

    Args:
        costs: ``[..., agent]``.
        next_joint_value: ``[...]``, the joint table's least value at the next joint state.
    """
    return costs + next_joint_value[..., None] * (gamma / costs.shape[-1])


@arithmetic
def coordinated_to_uncoordinated_target(costs: Tensor, next_local_values: Tensor, gamma: float) -> Tensor:
    """Target of the joint table when the agents part (Table II). Both arguments are ``[..., agent]``."""
    return sum_in_order(costs + next_local_values * gamma)


@arithmetic
def coordinated_to_coordinated_target(costs: Tensor, next_joint_value: Tensor, gamma: float) -> Tensor:
    """Target of the joint table while the agents stay together (Table II)."""
    return sum_in_order(costs) + next_joint_value * gamma


@arithmetic
def cooperation_targets(
    costs: Tensor,
    was_together: Tensor,
    together: Tensor,
    next_local_values: Tensor,
    next_joint_value: Tensor,
    gamma: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Table II for a batch of steps: the joint table's target, where the agents meet (U→C), and their targets there."""
    staying = coordinated_to_coordinated_target(costs, next_joint_value, gamma)
    parting = coordinated_to_uncoordinated_target(costs, next_local_values, gamma)
    meeting = (together & ~was_together)[..., None]
    return (
        select(together, staying, parting),
        meeting,
        uncoordinated_to_coordinated_target(costs, next_joint_value, gamma),
    )


@arithmetic
def future_shares(together: Tensor, next_terms: Tensor, next_local_values: Tensor, gamma: float) -> Tensor:
    """Return each agent's part of the future in the joint table's target (Table II), where the joint value is a sum of terms.

    Args:
        together: ``[...]``, whether the next state is coordinated.
        next_terms: ``[..., agent]``, of the joint table's least value there.
    """
    return select(together[..., None], next_terms, next_local_values) * gamma


@arithmetic
def ensemble(previous: Tensor, tables: Tensor, weights: Tensor, keep: float) -> Tensor:
    """Qᵉ ← u·Qᵉ + (1 − u)·Σₙ wₙ·Q⁽ⁿ⁾ (equation 4). The last dimension of ``tables`` and ``weights`` is n."""
    return previous * keep + sum_in_order(tables * weights) * (1 - keep)


def total_in_order(terms: Tensor) -> Tensor:
    """Return the sum over dimension 1. Unlike ``sum``, it does not depend on the padding that other runs bring."""
    return terms.cumsum(1)[:, -1:]


def jensen_shannon_weights(tables: Tensor, state: Tensor) -> Tensor:
    """wₙ ∝ 1 − JS(softmax(−Q⁽ⁿ⁾), softmax(−Q⁽¹⁾)) in bits, averaged over states (Bozkus and Mitra, 2024).

    Args:
        tables: as for ``distance_weights``. The softmax is over the pairs that share a state.
        state: ``[run, pair, agent, 1]``, −1 for padding.
    """
    group = (state + 1).expand_as(tables)
    by_state = tables.new_zeros(len(tables), int(group.max()) + 1, *tables.shape[2:])
    odds = (by_state.scatter_reduce(1, group, tables, "amin", include_self=False).gather(1, group) - tables).exp()
    totals = by_state.scatter_add(1, group, odds)
    policy = (odds / totals.gather(1, group)).clamp(min=1e-30)
    middle = (policy + policy[..., :1]) / 2
    divergence = (policy * (policy / middle).log() + policy[..., :1] * (policy[..., :1] / middle).log()) / (
        2 * math.log(2)
    )
    states = (totals[:, 1:] > 0).sum(1, keepdim=True).clamp(min=1)
    closeness = 1 - total_in_order(divergence * (state >= 0)) / states
    return closeness / sum_in_order(closeness)[..., None]


def boltzmann_action(values: Tensor, valid: Tensor, temperature: float, draws: Tensor) -> Tensor:
    """Draw valid actions with probability ∝ exp(−value / temperature), from ``draws`` uniform in [0, 1)."""
    values = values.masked_fill(~valid, torch.inf)
    odds = ((values.amin(-1, keepdim=True) - values) / max(temperature, 1e-30)).exp().cumsum(-1)
    return ((odds / odds[..., -1:]) <= draws[..., None]).sum(-1)
