"""Solves a finite MDP by modified policy iteration with MacQueen's bounds (Puterman, 1994, sections 6.5 and 6.6)."""

import logging
import math
import warnings
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.oracles.ties import first_of_the_best
from torchmemq.qlearning.tables.finite_model import FiniteModel

SWEEPS_PER_POLICY = 15
MAX_DIRECT_STATES = 600
MAX_SWEEPS = 300_000
ROUNDING = 2e-15
"""Relative errors below this cannot be told from those of float64."""
TIE = 100 * ROUNDING
"""Actions are equally good if their values differ by less than this share, for each step of the horizon 1/(1 − γ)."""


class Solution(NamedTuple):
    """A solution, in costs and float64."""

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
        # Torch 2.11 warns even where the checks are turned off by name.
        warnings.filterwarnings("ignore", "Sparse invariant checks are implicitly disabled")
        return torch.sparse_csr_tensor(
            first.int(), next_state.int(), probability, (len(first) - 1, states), check_invariants=False
        )


def _under(model: FiniteModel, policy: Tensor) -> tuple[Tensor, Tensor]:
    """Return the transition matrix and the costs of one policy."""
    row = torch.arange(len(policy)) * model.cost.shape[1] + policy
    begins = model.first[row]
    lengths = model.first[row + 1] - begins
    first = torch.nn.functional.pad(lengths.cumsum(0), [1, 0])
    entry = torch.arange(int(first[-1])) + (begins - first[:-1]).repeat_interleave(lengths, output_size=int(first[-1]))
    matrix = _matrix(first, model.next_state.take(entry), model.probability.take(entry), len(policy))
    return matrix, model.cost.take(row)


def _extrapolated(values: Tensor, updated: Tensor, gamma: float) -> tuple[Tensor, float]:
    """Return the middle of MacQueen's bounds on the fixed point, and half their width."""
    low, high = (float(end) * gamma / (1 - gamma) for end in (updated - values).aminmax())
    return updated + (low + high) / 2, (high - low) / 2


def sizes(model: FiniteModel, policy: Tensor, values: Tensor, gamma: float) -> Tensor:
    """Return what an error in each state's value is measured against: the terms that make it up,
    or the least cost that is not 0.
    """
    matrix, cost = _under(model, policy)
    return torch.addmv(cost.abs(), matrix, values.abs(), alpha=gamma).clamp(min=model.least_cost)


def _settled(
    model: FiniteModel, policy: Tensor, values: Tensor, updated: Tensor, gamma: float, tolerance: float
) -> bool:
    """Say whether each state's Bellman error is small beside that state's own size."""
    allowed = max(tolerance * (1 - gamma), ROUNDING) * sizes(model, policy, values, gamma)
    return bool(((updated - values).abs() <= allowed).all())


def _close(error: float, values: Tensor, gamma: float, tolerance: float) -> bool:
    """Say whether MacQueen's step has done its work.

    It shifts all values alike, so after this it would only blur the small ones.
    """
    return error <= max(tolerance, ROUNDING / (1 - gamma)) * float(values.abs().max())


@with_usual_defaults
def solve(model: FiniteModel, gamma: float, tolerance: float = 1e-9, max_iterations: int = 10_000) -> Solution:
    """Solve a ``FiniteModel``, until each value is within ``tolerance`` of the optimum, relative to the costs that make it up.

    Examples:
        >>> import numpy as np
        >>> loop = FiniteModel.build([0, 0], [0, 1], [0, 0], [1.0, 1.0], np.array([[2.0, 1.0]]))
        >>> solve(loop, gamma=0.5).values.tolist()
        [2.0]

    Raises:
        InputError: unless 0 ≤ ``gamma`` < 1, and ``tolerance`` is finite and not negative.
    """
    if not (isinstance(gamma, Real | Tensor) and 0 <= gamma < 1):
        raise InputError(f"gamma={gamma}: the discounted cost is finite only for 0 ≤ γ < 1. Try gamma=0.95.")
    if not 0 <= tolerance < math.inf:
        raise InputError(f"tolerance={tolerance}: it must be finite, and not negative. Try tolerance=1e-9.")
    gamma, cost = float(gamma), model.cost.masked_fill(~model.mask, torch.inf)
    matrix = _matrix(model.first, model.next_state, model.probability, len(cost))
    values, iterations, close = cost.amin(-1), 0, False
    while True:
        q = torch.add(cost, (matrix @ values).view_as(cost), alpha=gamma)
        updated, policy = q.min(-1)
        converged = close and _settled(model, policy, values, updated, gamma, tolerance)
        if converged or iterations >= max_iterations:
            tie = TIE / (1 - gamma) * sizes(model, policy, values, gamma)
            policy = first_of_the_best(q, tie)
            return Solution(q, values, policy, float((updated - values).abs().max()), iterations, converged)
        iterations += 1
        if not close:
            values, error = _extrapolated(values, updated, gamma)
            if close := _close(error, values, gamma, tolerance):
                continue
        elif len(policy) <= MAX_DIRECT_STATES:
            values = _corrected(*_under(model, policy), values, gamma)
        own_matrix, own_cost = _under(model, policy)
        for _ in range(SWEEPS_PER_POLICY):
            values = torch.addmv(own_cost, own_matrix, values, alpha=gamma)


def _corrected(matrix: Tensor, cost: Tensor, values: Tensor, gamma: float) -> Tensor:
    """Return a policy's values, by solving for what ``values`` still lack. Each call removes most of the last one's rounding."""
    system = torch.eye(len(cost), dtype=cost.dtype) - gamma * matrix.to_dense()
    return values + torch.linalg.solve(system, torch.addmv(cost, matrix, values, alpha=gamma) - values)


def policy_values(model: FiniteModel, policy: Tensor, gamma: float, tolerance: float = 1e-9) -> Tensor:
    """Return the discounted cost of following ``policy[state]`` from each state."""
    matrix, cost = _under(model, policy)
    close = len(policy) <= MAX_DIRECT_STATES
    values = _corrected(matrix, cost, cost, gamma) if close else cost
    for sweep in range(MAX_SWEEPS):
        updated = torch.addmv(cost, matrix, values, alpha=gamma)
        if not close:
            values, error = _extrapolated(values, updated, gamma)
            close = _close(error, values, gamma, tolerance)
        elif sweep % SWEEPS_PER_POLICY == 0 and _settled(model, policy, values, updated, gamma, tolerance):
            return values
        else:
            values = updated
    raise InputError(f"gamma={gamma}: a policy's value did not converge in {MAX_SWEEPS:,} sweeps. Lower gamma.")


def solved(model: FiniteModel, gamma: float) -> Solution:
    """Call ``solve``, and warn if it stopped short."""
    solution = solve(model, gamma)
    if not solution.converged:
        logging.getLogger("torchmemq").warning(
            "The solver did not converge in %d iterations; its residual is %.3g.",
            solution.iterations,
            solution.residual,
        )
    return solution


def random_values(model: FiniteModel, gamma: float) -> Tensor:
    """Return the discounted cost from each state of choosing among the valid actions at random, in every step."""
    states, actions = model.cost.shape
    share = model.mask / model.mask.sum(-1, keepdim=True).double()
    probability = model.probability * share.flatten().repeat_interleave(model.first.diff())
    cost, everywhere = (model.cost * share).sum(-1, keepdim=True), model.mask.any(-1, keepdim=True)
    averaged = replace(model, first=model.first[::actions], probability=probability, cost=cost, mask=everywhere)
    return policy_values(averaged, torch.zeros(states, dtype=torch.long), gamma)
