"""The caution of a leader that was given a log. It is a penalty on each term, so that the search itself stays as it is.

Every term is charged ``caution`` standard errors, from its own samples alone. A term whose action leaves the logger's
choice is also charged the error of that choice. So the joint action changes only if the sum of the terms gains more.
"""

from torch import Tensor

from torchmemq.qlearning.cousins.base import Samples
from torchmemq.qlearning.memq.caution import standard_errors
from torchmemq.qlearning.memq.mixing import Mixture


def penalty_of(
    mixture: Mixture, samples: Samples, value: Tensor, choices: Tensor, caution: float, gamma: float, terms: Tensor
) -> Tensor:
    """Return the penalty ``[state, action·context]``, given the logger's ``choices[state, action]``.

    A context that an action never met in any state costs more than all the ``terms[agent, …]`` can gain. An untried term
    that leaves the logger costs more than that for every agent, so that the logger's own joint action is the last resort.
    """
    agents = len(terms)
    ruinous = 4 * agents * (terms.max() - terms.min() + 1e-3 * terms.abs().max()) + 1e-6
    visits, is_choice = mixture.visits.view(*choices.shape, -1), choices[..., None]
    error = standard_errors(mixture, mixture.visits[..., None].expand(-1, -1, 2), samples, value, gamma).view_as(visits)
    of_choices = visits * is_choice
    of_the_logger = (error * of_choices).sum((1, 2), keepdim=True) / of_choices.sum((1, 2), keepdim=True).clamp(min=1)
    penalty = caution * (error + of_the_logger * ~is_choice)
    penalty = penalty.where(visits.any(0), ruinous)
    return penalty.where(is_choice | (visits > 0), (agents + 1) * ruinous).flatten(1)
