"""What an evaluator is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torchmemq.core.settings.config import EvaluationSettings

PLAN = "plan in hindsight"
MakeEstimator = Callable[[Any], Any]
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


class Card(NamedTuple):
    title: str
    verdict: str
    lines: Sequence[str]


class Answer(NamedTuple):
    """What a reader wants to know first. A report, and what the command prints, open with it."""

    lead: str
    cards: Sequence[Card]
    caveats: Sequence[str]
    tables: Sequence[tuple[str, str, Sequence[Sequence[str]]]]
    """Each with a title and a line of text. Only the report has them."""

    def text(self) -> str:
        cards = ("\n    ".join([f"{card.title}: {card.verdict}", *card.lines]) for card in self.cards)
        return "\n".join([self.lead, *cards, *self.caveats])


class Findings(NamedTuple):
    """What a problem concludes from all the runs together."""

    numbers: Mapping[str, Any] = {}
    """More entries for ``summary.json``."""
    remarks: Sequence[str] = ()
    answer: Answer | None = None


class Scoring(NamedTuple):
    """The settings that an evaluator is told."""

    evaluation: EvaluationSettings
    gamma: float
    belief_steps: int
    """After so many steps a belief starts anew."""
    make_estimator: MakeEstimator
    """Gives the learner's estimator of the joint state, if it has one, for a copy of the environment."""


class Evaluator(ABC):
    """An evaluator scores policies on fixed data, which is the same for every algorithm."""

    @abstractmethod
    def measure(self, policy: Any) -> dict[str, Measure]:
        """Return the policy's measures by name."""

    def best(self) -> dict[str, Measure]:
        """What the optimum, or a bound on it, has of those measures that are not themselves a distance from it."""
        return {}

    def references(self) -> dict[str, dict[str, Measure]]:
        """Where ``best`` is only a bound: the measures of a feasible ``PLAN``, if there is one."""
        return {}

    def keep_as(self, rule: str) -> None:
        """The policy that was just measured has this name in the ``evidence``."""
        return None

    def evidence(self, run_ids: tuple[int, ...]) -> dict[Any, Any]:
        """What the problem's ``findings`` need of these runs, beyond their rows."""
        return {}

    def close(self) -> None:
        """Release what it holds."""
        return None

    def parts(self, run_ids: tuple[int, ...]) -> list[dict[str, Any]]:
        """What each value of a measure is of: a run, or a ``drive`` of it.

        Means over parts are weighted by ``weight``, or by ``weight/NAME`` for one measure, where these are given.
        """
        return [{"run": run} for run in run_ids]
