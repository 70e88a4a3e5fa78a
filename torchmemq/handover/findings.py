"""What all the held-out drives together show, in numbers and in words."""

from collections.abc import Mapping

from torchmemq.handover.answer import advice, judged
from torchmemq.handover.portable import Array
from torchmemq.handover.rules.handover_memq import method_in_words
from torchmemq.handover.scoring.equal_signal import SIGNALS, Frontier
from torchmemq.handover.scoring.evidence import LEVELS, Evidence
from torchmemq.handover.standard import TODAY
from torchmemq.runs.measures import Findings
from torchmemq.runs.result import Result
from torchmemq.runs.rows import Row, by_rule, last_rows, shown, summarise


def _a3_totals(evidence: Mapping[int, Evidence]) -> dict[tuple[int, str], Array]:
    return {(run, drive): own for run, of_run in evidence.items() for drive, own in of_run.a3_totals.items()}


def findings(result: Result, evidence: Mapping[int, Evidence]) -> Findings:
    """``evidence`` is by run."""
    name, runs = result.config.algo.name, list(evidence.values())
    frontier = Frontier(_a3_totals(evidence), runs[0].step_s)
    rules = {name: last_rows(result.rows)} | by_rule(result.yardsticks)
    changes = {rule: {signal: frontier.change(rows, signal) for signal in SIGNALS} for rule, rows in rules.items()}
    numbers: dict = {"handovers_at_equal_signal": changes}
    remarks = []
    has_answer, against = rules.keys() >= {"a3", "a3_3gpp", "a3_cio"}, TODAY if TODAY in rules else "a3"
    if against in rules and name != against and not (has_answer and name in LEVELS):
        remarks.append(f"Against {against}: {judged(rules[name], rules[against], frontier)[1]}")
    if name == "handover_memq":
        remarks.append(method_in_words(result.config))
    if name == "a3":
        remarks.append("A base station may not take these values. algo=a3_3gpp keeps to those of the standard.")
    if not has_answer:
        return Findings(numbers, remarks)
    numbers["advice"], answer = advice(rules, frontier, runs)
    return Findings(numbers, remarks, answer)


def beside_its_a3(rows: list[Row], a3_rows: list[Row], evidence: Mapping[int, Evidence]) -> str:
    """For a stored policy that is scored again. Where all runs have the same drives, the first run is judged."""
    totals, step_s = _a3_totals(evidence), evidence[0].step_s
    if len({drive for _, drive in totals}) < len(totals):
        rows, a3_rows = ([row for row in own if row["run"] == 0] for own in (rows, a3_rows))
        totals = {unit: own for unit, own in totals.items() if unit[0] == 0}
    changes, words = judged(rows, a3_rows, Frontier(totals, step_s))
    own_cost, a3_cost = (shown(summarise(own, "cost")["mean"]) for own in (rows, a3_rows))
    runs = "Run 0 costs" if len({run for run, _ in totals}) == 1 else "It costs"
    return f"{runs} {own_cost}, and the A3 stored with it {a3_cost}. {changes['verdict']} It has {words}"
