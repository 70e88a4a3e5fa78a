"""What an evaluation returns."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from torch import Tensor

from torchmemq.policies.base import Policy

Kind = Literal["exact", "estimated", "bound"]


class Measure(NamedTuple):
    """One value for each run, or the reason why there is none.

    ``exact`` means exact on the evaluation states, ``estimated`` that the reference is sampled, and ``bound`` that the
    reference is a lower bound on the optimum, so that the true gap is at most this.
    """

    values: Tensor | None
    kind: Kind | None = "exact"
    reason: str | None = None


def missing(reason: str) -> Measure:
    return Measure(None, None, reason)


class Evaluator(ABC):
    """Scores policies on fixed data, which is the same for every algorithm."""

    @abstractmethod
    def measure(self, policy: Policy) -> dict[str, Measure]: ...
