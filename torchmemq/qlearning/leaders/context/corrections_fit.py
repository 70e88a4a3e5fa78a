"""The paper's exact table as one more cousin of the leader's terms. It counts as far as the samples say.

What a joint step's target leaves over of the terms is shrunk twice: to a mean for its joint state, and to one for its
action there. Each mean keeps the share n / (n + κ), with the strength κ that best predicts a sample that is left out.
If the context is right and the samples are few, κ is large and the terms stand alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import row_of_each, sums_by
from torchmemq.qlearning.leaders.context.corrections import Entries, find, key_of
from torchmemq.qlearning.leaders.context.recent import Steps
from torchmemq.qlearning.memq.evidence import STRENGTHS, strongest

MAX_JOINT_STATES = 4096
MAX_SWEEPS, TOLERANCE = 400, 1e-4


class Terms(NamedTuple):
    """The sum of terms, for some steps and for some joint states."""

    taken: Tensor
    """``[step]``: of the joint action that was taken."""
    ahead: Tensor
    """``[step]``: of the next state, as a sum of the agents' values."""
    best_action: Tensor
    least: Tensor


def _a_row_of_each(group: Tensor) -> Tensor:
    return row_of_each(group, int(group.max()) + 1, "last")


def never_repeats(steps: Steps) -> bool:
    """Say whether no joint state and action came twice, so that no entry could predict a sample."""
    return len(key_of(steps.state, steps.action).unique()) == len(steps.state)


def common_states(steps: Steps) -> tuple[Steps, Steps]:
    """Find the joint states that one run met most often: a step from each, in the order of their keys,
    and all steps from them.
    """
    _, group, visits = key_of(steps.state).unique(return_inverse=True, return_counts=True)
    is_common = visits > 0
    is_common[visits.argsort(descending=True, stable=True)[MAX_JOINT_STATES:]] = False
    return steps.rows(_a_row_of_each(group)[is_common]), steps.rows(is_common[group])


def _strength(residual: Tensor, group: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the strength for these groups, or infinity; and what is left of each residual by the others of its group."""
    visits, strengths = group.bincount().float(), STRENGTHS.to(residual.device)
    of_others = sums_by(group, residual)[group] - residual
    left = residual - of_others / (visits[group] - 1 + strengths[:, None])
    # Differences as small as the rounding of the values are no evidence.
    strength = strongest(left.square().clamp(min=noise), torch.ones_like(residual))
    return strength.where(strength < strengths[-1], torch.inf), left[strengths == strength][0]


def fitted(
    common: Steps, steps: Steps, terms: Terms, gamma: float, least_visits: float = 0
) -> tuple[Entries | None, float]:
    """Return the entries for what ``common_states`` gave, by value iteration; and how many of the steps they make up.

    Values pass through uncoordinated states too. There the only action is the one that the agents take by themselves.
    A joint action with fewer than ``least_visits`` is chosen only if the terms choose it.
    """
    state, keys = common.state, key_of(common.state)
    of_step = find(keys, key_of(steps.state))[0]
    reached, is_common = find(keys, key_of(steps.next_state))
    pair_keys, pair, visits = key_of(steps.state, steps.action).unique(return_inverse=True, return_counts=True)
    row = _a_row_of_each(pair)
    owner, of_terms = of_step[row], terms.taken[row]
    is_open = (common.coordinated[owner] & (visits >= least_visits)) | (
        steps.action[row] == terms.best_action[owner]
    ).all(-1)
    of_terms = of_terms.masked_fill(~is_open, torch.inf)
    is_best_tried = find(pair_keys, key_of(state, terms.best_action))[1]

    def residual_under(value: Tensor) -> Tensor:
        return steps.cost + gamma * torch.where(is_common, value[reached], terms.ahead) - terms.taken

    resolution = TOLERANCE * terms.taken.abs().max()
    state_strength, left = _strength(residual_under(terms.least), of_step, resolution.square())
    pair_strength, _ = _strength(left, pair, resolution.square())
    if pair_strength.isinf():
        return None, 0.0

    value, state_visits = terms.least, of_step.bincount()
    state_share, pair_share = state_visits / (state_visits + state_strength), visits / (visits + pair_strength)
    for _ in range(MAX_SWEEPS):
        residual = residual_under(value)
        of_state = state_share * sums_by(of_step, residual) / state_visits
        correction = of_state[owner].lerp(sums_by(pair, residual) / visits, pair_share)
        # The less the terms are worth, the more an untried action is taken to be as far off as the worst.
        worst = of_state.scatter_reduce(0, owner, correction, "amax")
        untried_correction = of_state.lerp(worst, 1 / (1 + pair_strength))
        of_untried = (terms.least + untried_correction).masked_fill(is_best_tried, torch.inf)
        before, value = value, of_untried.scatter_reduce(0, owner, of_terms + correction, "amin")
        if (value - before).abs().max() <= resolution * (1 - gamma):
            break

    # The best action of the terms gets an entry too, if it was never tried.
    untried = (~is_best_tried).nonzero()[:, 0]
    owner = torch.cat([owner, untried])
    q = torch.cat([of_terms + correction, of_untried[untried]])
    order = q.argsort(descending=True, stable=True)
    is_best = torch.zeros_like(q, dtype=torch.bool).index_fill(0, order[_a_row_of_each(owner[order])], True)
    action = torch.cat([steps.action[row], terms.best_action[untried]])
    entries = Entries(
        state[owner], action, torch.cat([correction, untried_correction[untried]]), is_best, untried_correction[owner]
    )
    return entries, float(pair_share[pair].sum())
