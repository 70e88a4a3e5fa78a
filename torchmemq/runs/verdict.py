"""What a result says in words: whether it learned, how well, and which of its parts had no effect."""

from collections.abc import Mapping
from typing import Any

from torchmemq.core.settings.config import LARGEST_DISCOUNT, about_rounding
from torchmemq.runs.cousin_verdict import NEGLIGIBLE as NEGLIGIBLE  # A released name.
from torchmemq.runs.cousin_verdict import of_cousins
from torchmemq.runs.leader_verdict import of_the_leader
from torchmemq.runs.measures import PLAN
from torchmemq.runs.rows import (
    ALONE,
    BOUND,
    HEADLINES,
    LEADERLESS,
    OPTIMUM,
    Row,
    as_shown,
    by_rule,
    judged_by,
    last_rows,
    rivals,
    saving,
    shown,
    shown_interval,
    summarise,
)

PARTS = ("cousins.models", "cousins.weighting", "learning.joint_table", "estimator.name")


def _cell(rows: list[Row], name: str, *, interval: bool = False) -> str:
    entry = as_shown(summarise(rows, name), name)
    return shown(entry["mean"]) + (f" {shown_interval(entry['ci95'])}" if interval and entry["ci95"] else "")


def headline_table(algo: str, rows: list[Row], yardsticks: list[Row]) -> list[list[str]]:
    """The leading measures, beside the untrained policy, the best rule without learning, ``random`` and the optimum."""
    last, rules = last_rows(rows), by_rule(yardsticks)
    others = {"untrained": [row for row in rows if row["step"] == 0]} if last[0]["step"] else {}
    others |= {name: rules[name] for name in (ALONE, LEADERLESS) if name in rules}
    ranked = rivals(yardsticks)
    best = next((name for name in ranked if name != "random"), None)
    others |= {f"best rule: {name}" if name == best else name: own for name, own in ranked.items()}
    if PLAN in rules:
        others[PLAN] = rules[PLAN]
    if OPTIMUM in rules:
        others[OPTIMUM] = [
            {"ape": 0, "agent_ape": 0, "regret": 0, "relative_regret": 0} | row for row in rules[OPTIMUM]
        ]
    if BOUND in rules:
        others[BOUND] = [{"regret": 0} | row for row in rules[BOUND]]
    table = [["", algo + " [95% interval]" * (len(last) > 1), *others]]
    for name, words in HEADLINES.items():
        repeats = name == "agent_ape" and all(row.get(name) == row.get("ape") for row in rows + yardsticks)
        if last[0].get(name) is not None and not repeats:
            label = words.replace(OPTIMUM, BOUND) if BOUND in rules else words
            table.append(
                [f"{label} ({name})", _cell(last, name, interval=True), *(_cell(own, name) for own in others.values())]
            )
    return table


def against_rivals(rows: list[Row], yardsticks: list[Row]) -> list[str]:
    """How the cost compares with each rule's."""
    last, said = last_rows(rows), []
    over = f"{len({row['drive'] for row in last})} held-out drives" if "drive" in last[0] else f"{len(last)} runs"
    measure = "cost_above_plan" if judged_by(last) == "cost_above_plan" else "cost"
    lead = "It costs" if measure == "cost" else "It lies above the plan in hindsight by"
    for name, others in rivals(yardsticks).items():
        if name != "random" and (found := saving(last, others, measure))["mean"] is not None:
            sign = 1 if found["mean"] >= 0 else -1
            ends = sorted(sign * end + 0.0 for end in found["ci95"] or ())
            percent = ".2%" if abs(found["mean"]) < 0.0005 else ".1%"
            interval = f" (95% paired interval {ends[0]:{percent}} to {ends[1]:{percent}}, over {over})" if ends else ""
            differs = f"{abs(found['mean']):{percent}} {'less' if sign > 0 else 'more'} than {name}{interval}"
            if found["mean"] > 1 and measure == "cost_above_plan":
                said.append(f"It costs less than the plan in hindsight, and {name} costs more.")
                continue
            if summarise(last, measure)["mean"] < 0 < summarise(others, measure)["mean"]:
                said.append(f"It costs less than {name}. Their costs differ in sign, so a share would mean nothing.")
                continue
            same = max(map(abs, (found["mean"], *ends))) < 0.0005
            said.append(f"{lead} {f'the same as {name}, to within 0.05%' if same else differs}.")
    return said


def remarks(settings: Mapping[str, Any], rows: list[Row]) -> list[str]:
    """For ``settings`` by their dotted names."""
    last, said = last_rows(rows), []
    discount = settings["gamma"] if settings["learning.gamma"] is None else settings["learning.gamma"]
    said += of_cousins(settings, last)
    said += of_the_leader(settings, last)
    if plain := {row["run"] for row in last if row.get("fell_back")}:
        said.append(
            f"In {len(plain)} of {settings['runs']} runs it fell back to tuned A3: the training drives had too few "
            "passes through the same places, or these did not clearly beat A3 there."
        )
    if last[0]["step"] and discount > LARGEST_DISCOUNT and "drive" not in last[0]:
        said.append(about_rounding(discount))
    if last[0]["step"] and discount != settings["gamma"] and last[0].get("aqd") is not None:
        said.append(
            f"It learned with a discount of {discount:g} and is scored at {settings['gamma']:g}, so its values are not Q* "
            f"and aqd is large. For values, set learning.gamma={settings['gamma']:g}."
        )
    return said


def unused_parts(settings: Mapping[str, Any], algorithm: Any) -> list[str]:
    """Of the parts that a user has named, those that a built-in algorithm has no place for."""
    if ":" in (name := settings["algo.name"]):
        return []
    named = [part for part in PARTS if ":" in str(settings[part]) or settings[part] == "evidence"]
    named += ["cousins.twins"] * bool(settings["cousins.twins"])
    unused = [part for part in named if part not in algorithm.replaceable]
    if (
        settings["cousins.weighting"] == "evidence" != algorithm.cousin_defaults.get("weighting")
        and "cousins.weighting" not in unused
    ):
        unused.append("cousins.weighting")
    said = [f"{part}={settings[part]} had no effect: {name} has no such part. mixed_memq has." for part in unused]
    for part, arguments in (
        ("learning.joint_table", "learning.joint_table_kwargs"),
        ("estimator.name", "estimator.kwargs"),
    ):
        if ":" not in settings[part] and any(setting.startswith(arguments + ".") for setting in settings):
            said.append(f"{arguments} had no effect: they are for a class of your own in {part}.")
    return said
