"""Guides the structure cousin's forests by smooth predictors of a part's step.

A tree merges two actions until the samples prove that they differ, so it hides small gaps between them. A twin has these
gaps, but the wrong rates. Stacking joins the two. A part's mean step is regressed on the forest's and the twins', and
perhaps on the parts and the action x,

    μ = α + β₀·μ_forest + Σₖ βₖ·μₖ + θ·x,   β ≥ 0

and the forest's distribution is tilted exponentially to have that mean. A twin that tells nothing gets βₖ = 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.coarse import digits
from torchmemq.qlearning.cousins.base import PRICE, Cousin, rows_of

NEWTON_STEPS = 3
"""Of the tilt. Each changes the odds of two neighbouring steps by a factor of e at most."""


def mean_steps(twins: Sequence[Cousin], state: Tensor, action: Tensor, parts: Sequence[int], actions: int) -> Tensor:
    """Return each twin's mean step ``[part, pair, twin]``, if the episode goes on. It is NaN where a twin has none."""
    steps = torch.full((len(parts), len(state), len(twins)), torch.nan, device=state.device)
    for n, twin in enumerate(twins):
        asked = twin.knows(state, action).nonzero()[:, 0]
        model = rows_of(twin, state[asked], action[asked], (math.prod(parts), actions))
        pair, chance = asked[model.row_of_each_move()], model.probability * (model.next_state >= 0)
        goes_on = chance.new_zeros(len(state)).index_add_(0, pair, chance)
        for part, (now, then) in enumerate(zip(digits(state, parts), digits(model.next_state, parts), strict=True)):
            steps[part, :, n] = torch.zeros_like(goes_on).index_add_(0, pair, chance * (then - now[pair])) / goes_on
    return steps


class Guides(NamedTuple):
    """What is known of one part's step in each row, beside the forest's probabilities."""

    steps: Tensor
    """``[row, outcome]``: the step that each outcome makes, within the part's limits."""
    of_twins: Tensor
    """``[row, twin]``: the mean steps."""
    values: Tensor
    """``[row, feature]``: the parts and the action."""

    def predictors(self, chances: Tensor) -> Tensor:
        """Return the columns of the regression: the forest's mean step, the twins', and the values with each sign."""
        of_forest = (chances * self.steps).sum(-1, keepdim=True)
        return torch.cat(
            [of_forest, self.of_twins.where(~self.of_twins.isnan(), of_forest), self.values, -self.values], 1
        )


def _tilted(chances: Tensor, steps: Tensor, target: Tensor) -> Tensor:
    """Return the distributions ``[row, outcome]``, tilted towards the mean step ``target[row]``."""
    for _ in range(NEWTON_STEPS):
        deviation = steps - (chances * steps).sum(-1, keepdim=True)
        miss = target - (steps - deviation)[:, 0]
        tilt = (miss / (chances * deviation.square()).sum(-1).clamp(min=1e-12)).clamp(-1, 1)
        chances = (chances.log() + tilt[:, None] * deviation).softmax(-1)
    return chances


def _non_negative_fit(products: Tensor, columns: int) -> Tensor:
    """Return the intercept and the slopes, from the summed products of a 1, the predictors and the target.

    Only the first ``columns`` predictors get a slope.
    """
    from scipy.optimize import nnls

    mean = products[0, 1:] / products[0, 0]
    covariance = products[1:, 1:] / products[0, 0] - mean.outer(mean)
    # A little more on the diagonal keeps the slopes of collinear columns small, as those of x and −x are.
    root = torch.linalg.cholesky(covariance + (1e-6 * (1 + covariance.diagonal())).diag(), upper=True)
    slopes = torch.zeros_like(mean[:-1])
    slopes[:columns] = torch.from_numpy(nnls(root[:, :columns], root[:, -1], maxiter=1000)[0])
    return torch.cat([(mean[-1] - mean[:-1] @ slopes)[None], slopes]).float()


class Guidance(NamedTuple):
    coefficients: Tensor
    """The intercept, and a slope for each predictor."""
    uses_twins: bool

    def applied(self, chances: Tensor, guides: Guides) -> Tensor:
        target = self.coefficients[0] + guides.predictors(chances) @ self.coefficients[1:]
        return _tilted(chances, guides.steps, target)


def guided(
    chances: Tensor, guides: Guides, real_step: Tensor, count: Tensor, fold: Tensor
) -> tuple[Guidance | None, Tensor]:
    """Choose a guidance by cross-validation, or none. Return it with the held-out ``chances``, as it tilts them.

    The twins need only raise the likelihood. The slopes θ bring noise of their own, so they must pay ``PRICE``.
    """
    folds, fold = fold.unique(return_inverse=True)
    if len(folds) == 1:
        return None, chances
    x = torch.nn.functional.pad(guides.predictors(chances), (1, 0), value=1.0)
    table, weight = torch.cat([x, real_step[:, None]], dim=1).cpu().double(), count.cpu().double()[:, None]
    by_fold = torch.stack(
        [(table * weight)[rows].T @ table[rows] for rows in fold.cpu() == torch.arange(len(folds))[:, None]]
    )
    is_real = guides.steps == real_step[:, None]

    def log_likelihood(predicted: Tensor) -> float:
        return float(((predicted * is_real).sum(-1).clamp(min=1e-12).log() * count).sum())

    twins, best, held_out = guides.of_twins.shape[1], None, chances
    for columns, price in [(1 + twins, 0.0)] * bool(twins) + [(x.shape[1] - 1, PRICE)]:
        without_fold = torch.stack([_non_negative_fit(by_fold.sum(0) - products, columns) for products in by_fold])
        tilted = _tilted(chances, guides.steps, (x * without_fold.to(x.device)[fold]).sum(-1))
        if log_likelihood(tilted) > log_likelihood(held_out) + price:
            coefficients = _non_negative_fit(by_fold.sum(0), columns)
            best, held_out = Guidance(coefficients.to(x.device), bool(coefficients[2 : 2 + twins].any())), tilted
    return best, held_out
