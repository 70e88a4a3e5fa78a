"""What an evaluation returns."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from torch import Tensor

from torchmemq.policies.base import Policy

Kind = Literal["exact", "estimated", "bound", "measured"]


class Measure(NamedTuple):
    """One value for each run, or the reason why there is none.

    The kind describes the reference that the policy is held against: ``exact`` on the evaluation states, ``estimated``
    from samples, or a lower ``bound`` on the optimum, so that the true gap is at most this. ``measured`` has none.
    """

    values: Tensor | None
    kind: Kind | None = "measured"
    reason: str | None = None


def missing(reason: str) -> Measure:
    return Measure(None, None, reason)


class Evaluator(ABC):
    """Scores policies on fixed data, which is the same for every algorithm."""

    @abstractmethod
    def measure(self, policy: Policy) -> dict[str, Measure]: ...

    def best(self) -> dict[str, Measure]:
        """What the optimum, or a bound on it, has of those measures that are not themselves a distance from it."""
        return {}
