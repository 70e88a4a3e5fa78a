"""What all the held-out drives together show, in numbers and in words."""

from collections.abc import Mapping
from typing import Any

from torchmemq.handover.scoring.drives import Evidence
from torchmemq.handover.scoring.equal_signal import SIGNALS, Frontier
from torchmemq.runs.measures import Findings
from torchmemq.runs.result import Result
from torchmemq.runs.rows import by_rule, last_rows


def in_words(change: Mapping[str, Any], less: str = "fewer") -> str:
    """
    >>> in_words({"mean": -0.2, "ci95": [-0.3, 0.02]})
    '20% fewer [−2, 30]'
    """
    if change["mean"] is None:
        return "no figure for"
    sign = -1 if change["mean"] <= 0 else 1
    ends = sorted(round(100 * sign * end) for end in change["ci95"] or ())
    interval = f" [{ends[0]}, {ends[1]}]".replace("-", "−") if ends else ""
    return f"{abs(change['mean']):.0%} {less if sign < 0 else 'more'}{interval}"


def findings(result: Result, evidence: Mapping[tuple[int, str], Evidence]) -> Findings:
    name, step_s = result.config.algo.name, next(iter(evidence.values())).step_s
    frontier = Frontier({unit: own.a3_totals for unit, own in evidence.items()}, step_s)
    rules = {name: last_rows(result.rows)} | by_rule(result.yardsticks)
    changes = {rule: {signal: frontier.change(rows, signal) for signal in SIGNALS} for rule, rows in rules.items()}
    remark = (
        f"At equal signal it makes {in_words(changes[name]['gap'])} handovers than any A3 whose mean gap is as small, "
        f"and {in_words(changes[name]['outage'])} than any whose outage is as low."
    )
    return Findings({"handovers_at_equal_signal": changes}, [remark])
