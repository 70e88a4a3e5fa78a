"""What all the held-out drives together show, in numbers and in words."""

from collections.abc import Mapping

from torchmemq.handover.answer import advice, in_words
from torchmemq.handover.scoring.equal_signal import SIGNALS, Frontier
from torchmemq.handover.scoring.evidence import Evidence
from torchmemq.runs.measures import Findings
from torchmemq.runs.result import Result
from torchmemq.runs.rows import by_rule, last_rows


def findings(result: Result, evidence: Mapping[int, Evidence]) -> Findings:
    """``evidence`` is by run."""
    name, runs = result.config.algo.name, list(evidence.values())
    totals = {(run, drive): own for run, of_run in evidence.items() for drive, own in of_run.a3_totals.items()}
    frontier = Frontier(totals, runs[0].step_s)
    rules = {name: last_rows(result.rows)} | by_rule(result.yardsticks)
    changes = {rule: {signal: frontier.change(rows, signal) for signal in SIGNALS} for rule, rows in rules.items()}
    numbers: dict = {"handovers_at_equal_signal": changes}
    remarks = [
        f"At equal signal it makes {in_words(changes[name]['gap'], 'handovers')} than any A3 whose mean gap is as small, "
        f"and {in_words(changes[name]['outage'])} than any whose outage is as low."
    ]
    if name == "a3":
        remarks.append("A base station may not take these values. algo=a3_3gpp keeps to those of the standard.")
    if not rules.keys() >= {"a3", "a3_3gpp", "a3_cio"}:
        return Findings(numbers, remarks)
    numbers["advice"], answer = advice(rules, frontier, runs)
    return Findings(numbers, remarks, answer)
