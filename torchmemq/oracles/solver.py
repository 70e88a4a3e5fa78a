"""Solves a finite MDP by modified policy iteration with MacQueen's bounds (Puterman, 1994, sections 6.5 and 6.6)."""

import logging
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.settings.errors import InputError
from torchmemq.tables.finite_model import FiniteModel

SWEEPS_PER_POLICY = 15
MAX_DIRECT_STATES = 600
MAX_SWEEPS = 300_000


class Solution(NamedTuple):
    """In costs and float64."""

    q: Tensor
    """``[state, action]``, infinite where masked."""
    values: Tensor
    policy: Tensor
    residual: float
    """The largest Bellman error of ``values``. They are within ``residual / (1 − γ)`` of the optimum."""
    iterations: int
    converged: bool


def _matrix(first: Tensor, next_state: Tensor, probability: Tensor, states: int) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            first.int(), next_state.int(), probability, (len(first) - 1, states), check_invariants=False
        )


def _under(model: FiniteModel, policy: Tensor) -> tuple[Tensor, Tensor]:
    """The transition matrix and the costs of one policy."""
    row = torch.arange(len(policy)) * model.cost.shape[1] + policy
    begins = model.first[row]
    lengths = model.first[row + 1] - begins
    first = torch.nn.functional.pad(lengths.cumsum(0), [1, 0])
    entry = torch.arange(int(first[-1])) + (begins - first[:-1]).repeat_interleave(lengths, output_size=int(first[-1]))
    matrix = _matrix(first, model.next_state.take(entry), model.probability.take(entry), len(policy))
    return matrix, model.cost.take(row)


def _extrapolated(values: Tensor, updated: Tensor, gamma: float) -> tuple[Tensor, float]:
    """The middle of MacQueen's bounds on the fixed point, and half their width."""
    low, high = (float(end) * gamma / (1 - gamma) for end in (updated - values).aminmax())
    return updated + (low + high) / 2, (high - low) / 2


def solve(model: FiniteModel, gamma: float, tolerance: float = 1e-9, max_iterations: int = 10_000) -> Solution:
    """Stops once the values are within ``tolerance`` of the optimum, times their largest size if that is above 1.

    >>> import numpy as np
    >>> loop = FiniteModel.build([0, 0], [0, 1], [0, 0], [1.0, 1.0], np.array([[2.0, 1.0]]))
    >>> solve(loop, gamma=0.5).values.tolist()
    [2.0]
    """
    cost = model.cost.masked_fill(~model.mask, torch.inf)
    matrix = _matrix(model.first, model.next_state, model.probability, len(cost))

    def backed_up(values: Tensor) -> Tensor:
        return torch.add(cost, (matrix @ values).view_as(cost), alpha=gamma)

    values, iterations = cost.amin(-1), 0
    while True:
        updated, policy = backed_up(values).min(-1)
        values, error = _extrapolated(values, updated, gamma)
        iterations, converged = iterations + 1, error <= tolerance * max(1.0, float(values.abs().max()))
        if converged or iterations >= max_iterations:
            q = backed_up(values)
            least, policy = q.min(-1)
            return Solution(q, values, policy, float((least - values).abs().max()), iterations, converged)
        own_matrix, own_cost = _under(model, policy)
        for _ in range(SWEEPS_PER_POLICY):
            values = torch.addmv(own_cost, own_matrix, values, alpha=gamma)


def policy_values(model: FiniteModel, policy: Tensor, gamma: float) -> Tensor:
    """The discounted cost of following ``policy[state]`` from each state."""
    matrix, cost = _under(model, policy)
    if len(policy) <= MAX_DIRECT_STATES:
        return torch.linalg.solve(torch.eye(len(policy), dtype=cost.dtype) - gamma * matrix.to_dense(), cost)
    values = cost
    for _ in range(MAX_SWEEPS):
        values, error = _extrapolated(values, torch.addmv(cost, matrix, values, alpha=gamma), gamma)
        if error <= 1e-9 * max(1.0, float(values.abs().max())):
            return values
    raise InputError(f"gamma={gamma}: a policy's value did not converge in {MAX_SWEEPS:,} sweeps. Lower gamma.")


def solved(model: FiniteModel, gamma: float) -> Solution:
    """``solve``, with a warning if it stopped short."""
    solution = solve(model, gamma)
    if not solution.converged:
        logging.getLogger("torchmemq").warning(
            "The solver did not converge in %d iterations; its residual is %.3g.",
            solution.iterations,
            solution.residual,
        )
    return solution
