"""``torchmemq.Assessment``: what a log says of the policy that is fitted to it, in figures, in words and as a picture."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchmemq.core.words import counted
from torchmemq.nn.spaces import Array, Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_CHANGES = 8
BETTER, NO_BETTER, TOO_LITTLE = "better", "no better", "too little data"


class Change(NamedTuple):
    """A logged state in which the policy does not take the logger's usual action."""

    observation: Any
    logged_action: Any
    action: Any
    logged_samples: int
    samples: int
    """How often the log has each of the two actions there."""
    gain: float
    """The model's advantage of the new action, in discounted reward. It is not held out."""
    standard_error: float


class PolicyMaps(NamedTuple):
    """What the picture shows. The arrays are ``[state]``."""

    spaces: tuple[Space, Space]
    labels: tuple[str, ...]
    """Of the parts, and last of the action."""
    visits: Array
    logged_action: Array
    action: Array


@dataclass(frozen=True, repr=False, eq=False)
class Assessment:
    """The answer of ``MEMQ.assess``. Print it, or read its fields. Values are discounted rewards.

    Attributes:
        agent: a new agent, fitted to the whole log and in evaluation mode. It is the one to deploy.
        logger_value, policy_value: the values of the rule that made the log and of the new policy, from the log's starts.
        gain, interval: their difference, and its 95% interval. The new policy is judged on samples that it was not fitted to.
        coverage: the share of the new policy's discounted steps whose state and action the log has.
        changes: the logged states in which the choice changes, from the one that gains most in all.
        episodes: how many the log has. It is ``None`` for a log with too few, whose values are taken from all its states.
        strayed_share: the share of the logged actions that are not the usual one of their state.
    """

    agent: Any
    logger_value: float
    policy_value: float
    gain: float
    interval: tuple[float, float]
    coverage: float
    changes: list[Change]
    samples: int
    episodes: int | None
    logged_states: int
    strayed_share: float
    maps: PolicyMaps = field(repr=False)

    @property
    def _is_the_logger(self) -> bool:
        return not self.changes and not self.strayed_share

    @property
    def verdict(self) -> str:
        """Give ``"better"``, ``"no better"`` or ``"too little data"``."""
        low, high = self.interval
        if self._is_the_logger or (high <= 0 and low < 0):
            return NO_BETTER
        return BETTER if low > 0 else TOO_LITTLE

    def _number(self, value: float) -> str:
        """Round to the digits that the interval leaves meaningful."""
        width = max(self.interval[1] - self.interval[0], 1e-4 * abs(self.logger_value), 1e-9)
        decimals = max(0, 1 - int(np.floor(np.log10(width))))
        return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "−")

    def _conclusion(self) -> str:
        low, high = map(self._number, self.interval)
        if self._is_the_logger:
            return "No better: the new policy does what the logger does, in every state of the log."
        if self.verdict == NO_BETTER:
            return f"No better: the new policy gains at most {high}."
        if not any(self.interval):
            return "Too little data to tell: nothing in the log depends on the actions."
        if self.verdict == TOO_LITTLE:
            return f"Too little data to tell: the gain may be anything from {low} to {high}."
        cause = "" if self.changes else ", by leaving out the logger's unusual actions"
        return f"Better: the new policy gains at least {low}{cause}."

    def _table_of_changes(self) -> list[str]:
        *parts, action = self.maps.labels
        rows = [[", ".join(parts), f"logged {action}", "samples", f"new {action}", "samples", "gain ± error"]]
        for change in self.changes[:SHOWN_CHANGES]:
            logged = _written(change.logged_action), f"{change.logged_samples:,}"
            new = _written(change.action), f"{change.samples:,}"
            rows.append([_written(change.observation), *logged, *new, _with_error(change.gain, change.standard_error)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]

    def __repr__(self) -> str:
        figures = [self._number(value) for value in (self.logger_value, self.policy_value, self.gain)]
        logger, policy, gain = (figure.rjust(max(map(len, figures))) for figure in figures)
        low, high = map(self._number, self.interval)
        if self.episodes:
            source = f"{counted(self.samples, 'sample')} in {counted(self.episodes, 'episode')}. Values are from their starts."
        else:
            source = (
                f"{counted(self.samples, 'sample')}, in too few episodes to hold out. Values are from all their states."
            )
        changed = f"The choice changes in {len(self.changes):,} of {counted(self.logged_states, 'logged state')}"
        lines = [
            source,
            f"  logger      {logger}",
            f"  new policy  {policy}",
            f"  gain        {gain}  (95% interval: {low} to {high})",
            f"The logger left its usual action in {self.strayed_share:.0%} of the samples.",
            f"The log has the state and action of {self.coverage:.0%} of the new policy's steps.",
            *([f"{changed}. These gain most:", *self._table_of_changes()] if self.changes else [f"{changed}."]),
            self._conclusion(),
        ]
        return "\n".join(lines)

    def figure(self, parts: tuple[int, int] = (0, 1)) -> "Figure":
        """Draw the logger's choice, the new one and the samples, over two parts of the state. Others are held at their mode."""
        from torchmemq.nn.assessment_figure import figure_of

        return figure_of(self.maps, parts, self._conclusion())


def _written(element: Any) -> str:
    values = np.hstack([np.ravel(part) for part in (element if isinstance(element, tuple) else [element])])
    return ", ".join(f"{value:g}" for value in values.tolist())


def _with_error(value: float, error: float) -> str:
    decimals = max(0, 1 - int(np.floor(np.log10(max(error, 1e-3 * abs(value), 1e-9)))))
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}".replace("-", "−")
