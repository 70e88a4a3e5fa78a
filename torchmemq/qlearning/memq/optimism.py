"""The table that an agent explores on. It is planned on the same model as the greedy one, but hopes for the unknown.

With u the ignorance of a pair, which ``mixing.py`` has, and H a value better than any that is known,

    Q(s, a) = (1 − u)·(c + γ·E min Q(s′, ·)) + u·H

Here c is the lower confidence bound of UCB1 on the cost. H is better than the best known value by log(samples) times the
range of the costs, in every step to come. So it needs no scale, and in the end it exceeds any reward that is hidden.

The agent thus travels to pairs that neither its samples nor a trusted cousin explain. Between two plans the table takes
Q-learning steps, so that a hope which has failed is given up at once.
"""

import functools
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import as_array
from torchmemq.qlearning.cousins.base import Samples
from torchmemq.qlearning.memq.blend import COSTS
from torchmemq.qlearning.memq.evidence import cost_noise
from torchmemq.qlearning.memq.mixing import Mixture
from torchmemq.qlearning.memq.planning import backed_up, planned, variance_of_next
from torchmemq.qlearning.tables.dense import DenseTable

RATE_POWER = 2 / 3
"""The learning rate is (1 + visits) to minus this power. Q-learning converges for any from 1/2 to 1."""
MOST_VISITS = 2**16


class Hopes(NamedTuple):
    q: Tensor
    visits: Tensor
    """How many samples each entry of ``q`` counts as. This sets its learning rate."""
    of_the_unknown: float


def hopes_of(mixture: Mixture, greedy_q: Tensor, samples: Samples, gamma: float, at_least: float | None) -> Hopes:
    """Plan optimistically. ``at_least`` is a cost that the user hopes for in any case."""
    model, ignorance, value = mixture.blended, mixture.ignorance, greedy_q.amin(-1)
    costs = torch.cat([samples.cost, model.cost[model.cost.isfinite()]])
    # While all costs are equal, any margin gives the same choices.
    cost_range = float(costs.max() - costs.min()) or max(1.0, abs(float(costs[0])))
    log_samples = math.log(math.e + int(samples.count.sum()))
    hope = float(value.min()) - log_samples * cost_range / (1 - gamma)
    hope = hope if at_least is None else min(hope, at_least)

    noise = cost_noise(samples)
    lower_bound = model.cost - (2 * log_samples * noise / mixture.worth[..., COSTS].clamp(min=1)).sqrt()
    known = (1 - ignorance).flatten()
    optimistic = model._replace(
        cost=((1 - ignorance) * lower_bound + ignorance * hope).where(model.cost.isfinite(), torch.inf),
        unknown=model.unknown * known,
        chance=model.chance * known.repeat_interleave(model.first.diff(), output_size=len(model.chance)),
    )
    q = planned(optimistic, gamma, greedy_q.nan_to_num(posinf=0))
    return Hopes(q, _equivalent_visits(mixture, value, q, noise, gamma), hope)


def _equivalent_visits(mixture: Mixture, value: Tensor, hoped_q: Tensor, noise: float, gamma: float) -> Tensor:
    """Return how many samples each entry counts as: the variance of a target over the entry's squared error.

    As in a Kalman filter, an entry learns quickly if its targets have little noise, or if much of it is hope.
    """
    costless = mixture.blended._replace(cost=torch.zeros_like(mixture.visits))
    variance = gamma**2 * variance_of_next(mixture.blended, value) + noise
    hoped_further_on = backed_up(costless, value - hoped_q.amin(-1), gamma)
    hoped_here = (backed_up(mixture.blended, value, gamma) - hoped_q - hoped_further_on).nan_to_num(0, 0, 0)
    error_here = variance / mixture.worth.amin(-1).clamp(min=1e-6) + hoped_here.square()
    # A confidence bound should shrink only as fast as the pair's samples grow.
    error = error_here.minimum(variance / mixture.visits.clamp(min=1e-6)) + hoped_further_on.square()
    return (variance / error.clamp(min=1e-30)).nan_to_num(0).clamp(max=MOST_VISITS).int()


@functools.cache
def learning_rates(device: torch.device) -> Tensor:
    return (1 + torch.arange(MOST_VISITS + 1, dtype=torch.float64)).pow(-RATE_POWER).float().to(device)


def learn_from_one(table: DenseTable, state: int, action: int, cost: float, next_state: int, gamma: float) -> None:
    """Take one Q-learning step in the table of a single agent. On a CPU this costs a tenth of ``table.update``."""
    if not table.values.is_cpu:
        values, visits = table.values[0, 0], table.visits[0, 0]  # type: ignore[index]
        ahead = values[next_state].where(table.action_mask[0, 0, next_state], torch.inf).min() if next_state >= 0 else 0
        rate = (1.0 + visits[state, action]) ** -RATE_POWER
        values[state, action] += rate * (cost + gamma * ahead - values[state, action])
        visits[state, action] += 1
        return
    q, counts = as_array(table.values), as_array(table.visits)  # type: ignore[arg-type]
    if next_state >= 0:
        is_valid = as_array(table.action_mask)[0, 0, next_state].tolist()
        cost += gamma * min(itertools.compress(q[0, 0, next_state].tolist(), is_valid))
    entry = 0, 0, state, action
    before, visited = q.item(entry), counts.item(entry)
    q[entry] = before + (1 + visited) ** -RATE_POWER * (cost - before)
    counts[entry] = visited + 1
