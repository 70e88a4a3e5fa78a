"""An engineer's question, answered in words: what would each level of advice change, and where?"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from torchmemq.core.words import counted
from torchmemq.handover.rules.a3_3gpp import AboutAsGood
from torchmemq.handover.scoring.equal_signal import Frontier
from torchmemq.handover.scoring.evidence import LEVELS, SAME_HANDOVER_S, Evidence, Parting
from torchmemq.handover.standard import TODAY, A3Setting
from torchmemq.runs.measures import Answer, Card
from torchmemq.runs.rows import Row, saving

FEWEST_DRIVES = 5
WORTH_KNOWING = 0.1
"""If a change of this share cannot be ruled out, there is too little data to say that there is none."""
LEAST_GAIN = 0.01
SHOWN, SQUARE_M, SQUARE_DEGREES = 5, 100.0, 0.001
Change = Mapping[str, Any]


def in_words(change: Change, what: str = "", less: str = "fewer") -> str:
    """
    >>> in_words({"mean": -0.2, "ci95": [-0.3, 0.02]}, "handovers")
    '20% [−2, 30] fewer handovers'
    """
    if change["mean"] is None:
        return f"no figure for {what or 'this'}"
    sign = -1 if change["mean"] <= 0 else 1
    ends = sorted(round(100 * sign * end) for end in change["ci95"] or ())
    interval = f" [{ends[0]}, {ends[1]}]".replace("-", "−") if ends else ""
    return f"{abs(change['mean']):.0%}{interval} {less if sign < 0 else 'more'} {what}".strip()


def _change(rows: list[Row], reference: list[Row], measure: str) -> Change:
    saved = saving(rows, reference, measure)
    ends = saved["ci95"] and [max(-end, -1.0) for end in reversed(saved["ci95"])]
    return {"mean": None if saved["mean"] is None else -saved["mean"], "ci95": ends}


def verdict(handovers: Change, cost: Change, drives: int) -> str:
    """From the changes in the handovers at equal signal, and in the cost."""
    if drives < FEWEST_DRIVES or not (handovers["ci95"] and cost["ci95"]):
        return "Too little data to tell."
    (fewest, most), (cheapest, dearest) = handovers["ci95"], cost["ci95"]
    if most <= -LEAST_GAIN and cheapest <= 0:
        return f"A gain: {-handovers['mean']:.0%} fewer handovers at equal signal."
    if dearest < 0:
        return f"{-cost['mean']:.0%} less cost, but no clear gain at equal signal."
    if fewest > 0 or cheapest > 0:
        return "No gain: it does worse."
    return "Too little data to tell." if fewest < -WORTH_KNOWING else "No clear gain."


def _setting(rows: list[Row]) -> A3Setting:
    """That which most runs chose."""
    by_run = {row["run"]: [row[name] for name in A3Setting._fields] for row in rows}
    offset_db, hysteresis_db, time_ms, coefficient = Counter(map(tuple, by_run.values())).most_common(1)[0][0]
    return A3Setting(offset_db, hysteresis_db, int(time_ms), int(coefficient))


def _about_as_good(rows: list[Row]) -> AboutAsGood:
    """In any fold."""
    ends = zip(AboutAsGood._fields, (min, max, min, max), strict=True)
    return AboutAsGood._make(end(row[name] for row in rows) for name, end in ends)


def judged(rows: list[Row], reference: list[Row], frontier: Frontier) -> tuple[dict[str, Any], str]:
    """A rule's changes from the reference, with their verdict; and the changes in words."""
    at_equal_signal = frontier.change(rows, "gap", reference)
    names = ("handovers_per_minute", "ping_pongs_per_minute", "outage_share", "cost")
    changes = {name: _change(rows, reference, name) for name in names}
    handovers, ping_pongs, outage, cost = changes.values()
    words = (
        f"{in_words(at_equal_signal, 'handovers')} at equal signal, and {in_words(handovers, 'handovers')} by plain "
        f"count; {in_words(ping_pongs, 'ping-pongs')}, {in_words(outage, 'outage', 'less')}, "
        f"{in_words(cost, 'cost', 'less')}."
    )
    said = verdict(at_equal_signal, cost, len({row["drive"] for row in reference}))
    return {"verdict": said, "handovers_at_equal_signal": at_equal_signal, **changes}, words


def _caveats(rules: Mapping[str, list[Row]], runs: Sequence[Evidence]) -> list[str]:
    setting, step_s = _setting(rules["a3_3gpp"]), runs[0].step_s
    said = [
        f"Level 1 is {setting}, in most folds; {_about_as_good(rules['a3_3gpp'])}. "
        "torchmemq export FOLDER --to DIR fits each level on all the drives, and may choose another of those."
    ]
    if len(alike_ms := setting.alike_ms(step_s)) > 1:
        said.append(
            f"Steps of {step_s:g} s are too slow to tell times to trigger from {alike_ms[0]} to {alike_ms[-1]} ms apart."
        )
    elif len(alike_ms := setting._replace(time_to_trigger_ms=40).alike_ms(step_s)) > 1:
        said.append(f"Steps of {step_s:g} s are too slow to tell times to trigger from 40 to {alike_ms[-1]} ms apart.")
    logged, predicted = (
        sum(getattr(run, name) for run in runs) for name in ("logged_handovers", "predicted_handovers")
    )
    if logged:
        said.append(
            f"Replayed, today's setting predicts {predicted:,} of the {logged:,} logged handovers ({predicted / logged:.0%}): "
            f"to the same cell, within {max(SAME_HANDOVER_S, step_s):g} s. "
            "The lower that share, the less a replay says of your network."
        )
    elif TODAY in rules:
        said.append("The logs show no handover, so the replay of today's setting cannot be checked.")
    else:
        said.append("To compare with your network's own setting, give env.today.")
    if fell_back := {row["run"] for row in rules.get("handover_memq", ()) if row.get("fell_back")}:
        said.append(f"Level 3 is tuned A3 in {len(fell_back)} of {len(runs)} folds, since the passes said too little.")
    return said


def _extremes(
    partings: Mapping[int, list[Parting]], key: Callable[[Parting], Hashable], heading: str
) -> list[list[str]]:
    """For each level, where most is gained and most is lost."""
    table = [["Level", heading, "Cost saved", "Handovers saved", "Times"]]
    for number, of_level in partings.items():
        groups = defaultdict(list)
        for parting in of_level:
            groups[key(parting)].append(parting)
        savings = {name: sum(own.saving for own in group) for name, group in groups.items() if name}
        best_first = sorted(savings, key=lambda name: -savings[name])
        gains = [name for name in best_first[:SHOWN] if savings[name] > 0]
        for name in gains + [name for name in best_first[-(SHOWN // 2) :] if savings[name] < 0]:
            fewer = sum(own.fewer_handovers for own in groups[name])
            table.append([str(number), str(name), f"{savings[name]:+,.0f}", f"{fewer:+.0f}", str(len(groups[name]))])
    return table


def _tables(runs: Sequence[Evidence]) -> list[tuple[str, str, list[list[str]]]]:
    side, digits = (SQUARE_DEGREES, 3) if runs[0].degrees else (SQUARE_M, 0)

    def square(parting: Parting) -> str:
        is_placed = not math.isnan(sum(parting.place))
        return ", ".join(f"{round(axis / side) * side:.{digits}f}" for axis in parting.place) if is_placed else ""

    partings = {
        number: [parting for run in runs for parting in run.partings[level]]
        for number, level in reversed(list(enumerate(LEVELS, 1)))
        if number > 1 and level in runs[0].partings
    }
    places = _extremes(partings, square, "Latitude, longitude" if runs[0].degrees else "x, y in metres")
    pairs = _extremes(partings, lambda parting: " and ".join(parting.cells), "Cells")
    text = "Sums over the times that a level was on another cell than the rule that it is set against."
    tables = [
        ("Where most is gained or lost", f"{text} Places are about 100 m wide.", places),
        ("Between which cells", text, pairs),
    ]
    return [table for table in tables if table[2][1:]]


def advice(
    rules: Mapping[str, list[Row]], frontier: Frontier, runs: Sequence[Evidence]
) -> tuple[dict[str, Any], Answer]:
    """The numbers, and the same in words."""
    against = TODAY if TODAY in rules else "a3"
    reference, drives = rules[against], len({row["drive"] for row in rules[against]})
    numbers: dict[str, Any] = {"against": against}
    cards = []
    for number, (level, words) in enumerate(LEVELS.items(), 1):
        title = f"Level {number}, {words} ({level})"
        if level not in rules:
            cards.append(Card(title, "Not in this run.", [f"algo={level} scores it."]))
            continue
        numbers[level], words = judged(rules[level], reference, frontier)
        cards.append(Card(title, numbers[level]["verdict"], [words]))
    rule = f"today's setting ({_setting(reference)})" if against == TODAY else "tuned A3"
    lead = f"Against {rule}, on {counted(drives, 'held-out drive')}. Brackets are 95% intervals."
    return numbers, Answer(lead, cards, _caveats(rules, runs), _tables(runs))
