"""Handover without Hydra or a run's folder: load drives, make rules, and compare them."""

import copy
import html
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchmemq.core.compute.batch import Batch
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import computing
from torchmemq.core.settings import registry
from torchmemq.core.settings.base import parse, suggestion
from torchmemq.core.settings.config import TrainerSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.reading import read_logs
from torchmemq.handover.problems.logs import LogSettings, RecordedLogs, account_of, reading_of, warned
from torchmemq.handover.rule import Folds, HandoverRule
from torchmemq.handover.scoring.crowds import evaluator
from torchmemq.handover.splits import Frame, Source, fold_count, prepared
from torchmemq.runs.console import aligned
from torchmemq.runs.interfaces import Need
from torchmemq.runs.result import values_of
from torchmemq.runs.rows import HEADLINES, Row, is_measure, saving, shown, shown_interval, summarise

_OF_A_VALIDATION = ("split", "held_out", "train_share", "position_noise_m", "positions", "ping_pong_s")


def _tables(given: Any) -> dict[Path, Any]:
    if isinstance(given, Mapping):
        return {Path(str(name).replace("/", " ")): table for name, table in given.items()}
    listed = given if isinstance(given, list | tuple) else [given]
    return {Path(f"table {number}"): table for number, table in enumerate(listed, 1)}


@with_usual_defaults
def load_drives(path: Any = None, **settings: Any) -> Drives:
    """Read the logs of a file, a folder or a pattern, or else the made-up log. ``settings`` are those of ``env=logs``.

    In place of a path, give a pandas, Polars or Arrow table, or a list or dict of them. Each counts as a file.

    Examples:
        >>> load_drives(handover_cost=10)
        <24 drives: 10 cells, 24 paths, 9,600 steps of 0.5 s>
    """
    if misplaced := settings.keys() & {"test_path", "split", "train_share", "position_noise_m", "ping_pong_s"}:
        raise InputError(f"{min(misplaced)}: it has no bearing on loading. See what cross_validate takes.")
    is_in_memory = path is not None and not isinstance(path, str | os.PathLike)
    checked = parse(LogSettings, {"path": None if is_in_memory else path, **settings}, "env")
    if is_in_memory and not (tables := _tables(path)):
        raise InputError("There is no table in that. Give one or more.")
    account = warned(read_logs(tables, checked.choices(), "the tables")) if is_in_memory else account_of(checked)
    drives, degrees, *_ = reading_of(account, checked)
    return prepared(drives, Frame.of(drives, degrees), checked, 0, degrees, checked.noise_dbm)


def make_rule(name: str, **settings: Any) -> Any:
    """Make a built-in ``HandoverRule`` by its name, with its ``algo.`` settings. It has yet to be fitted."""
    built_in = registry.names("algo", "handover")
    if name not in built_in:
        raise InputError(f"{name}: there is no such handover rule. {suggestion(str(name), built_in)}")
    return registry.find("algo", name, "handover")(name=name, **settings)


class Comparison(dict[str, dict[str, dict[str, Any]]]):
    """A comparison holds the ``mean`` and ``ci95`` over the held-out drives, by rule and measure. It prints as a table."""

    def __init__(self, rows: Mapping[str, list[Row]]) -> None:
        self.rows = rows
        """By rule: a row of measures for each held-out drive."""
        for rule, by_drive in rows.items():
            self[rule] = {name: summarise(by_drive, name) for name in by_drive[0] if is_measure(name)}

    def saving(self, rule: str, against: str) -> dict[str, Any]:
        """The share of the cost of ``against`` that ``rule`` saves, with an interval that is paired by drive."""
        measure = "cost_above_plan" if "cost_above_plan" in self[rule] else "cost"
        return saving(self.rows[rule], self.rows[against], measure)

    def _table(self) -> list[list[str]]:
        first = next(iter(self.values()))
        names = [name for name in HEADLINES if first.get(name, {}).get("mean") is not None]
        cells = {name: (measures[name] for measures in self.values()) for name in names}
        return [["", *self]] + [
            [name, *(f"{shown(entry['mean'])} {shown_interval(entry['ci95'])}" for entry in entries)]
            for name, entries in cells.items()
        ]

    def __repr__(self) -> str:
        return aligned(self._table())

    def _repr_html_(self) -> str:
        lines = ("".join(f"<td>{html.escape(cell)}</td>" for cell in line) for line in self._table())
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _named(rules: Mapping[str, Any] | Iterable[Any]) -> dict[str, HandoverRule]:
    def made(rule: Any) -> HandoverRule:
        rule = make_rule(rule) if isinstance(rule, str) else rule() if isinstance(rule, type) else rule
        if not isinstance(rule, HandoverRule):
            raise InputError(f"{type(rule).__name__} is no rule. Give a HandoverRule, or the name of a built-in one.")
        return rule

    if isinstance(rules, Mapping):
        return {str(name): made(rule) for name, rule in rules.items()}
    listed = [made(rule) for rule in (rules if isinstance(rules, Iterable) and not isinstance(rules, str) else [rules])]
    named = {getattr(getattr(rule, "settings", None), "name", type(rule).__name__): rule for rule in listed}
    if len(named) < len(listed):
        raise InputError("Two of the rules have the same name. Give them as a dict, by names of your choice.")
    return named


@with_usual_defaults
def cross_validate(
    rules: Mapping[str, Any] | Iterable[Any], drives: Drives, *, seed: int = 0, **settings: Any
) -> Comparison:
    """Fit a copy of each rule on each fold, and score it on the drives that the fold holds out, as ``train.py`` does.

    Args:
        rules: ``HandoverRule``s or names of built-in ones, as a list or by names of your choice.
        seed: deals the drives to the folds.
        settings: ``split``, ``held_out``, ``train_share``, ``positions``, ``position_noise_m`` or ``ping_pong_s``.
    """
    if not (named := _named(rules)) or not isinstance(drives, Drives):
        raise InputError("Give one or more rules, and then the drives that load_drives returns.")
    if unknown := settings.keys() - set(_OF_A_VALIDATION):
        raise InputError(f"{min(unknown)}: cross_validate takes only seed, {', '.join(_OF_A_VALIDATION)}.")
    lacks = {Need.LOAD: not drives.shared, Need.ALONE: drives.shared, Need.SERVING: not (drives.logged >= 0).any()}
    for name, rule in named.items():
        if need := next((need for need in type(rule).needs if lacks.get(need)), None):
            raise InputError(f"algo={name}: it needs {need.value}. Leave it out, or load other drives.")
    coupling = {"coupling": "load" if drives.shared else "none", "load_delay": drives.load_delay}
    pricing = {name: value for name, value in drives.pricing._asdict().items() if name in LogSettings.model_fields}
    checked = parse(LogSettings, pricing | coupling | settings, "env")
    recorded = drives if drives.degrees is None else replace(drives, position=drives.degrees, degrees=None, centre=None)

    class Given(RecordedLogs):
        def source(self, run: int) -> Source:
            return self.split(recorded, run, degrees=drives.degrees is not None)

    rows: dict[str, list[Row]] = {name: [] for name in named}
    with computing(TrainerSettings()):
        for run in range(fold_count(checked.held_out)):
            problem = Given(checked, Batch(seed, (run,)))
            judge = evaluator(problem)
            for name, rule in named.items():
                fitted = Folds(name, [copy.deepcopy(rule)], [problem.splits[0].training])
                measures = judge.measure(fitted.policy())
                rows[name] += [part | values_of(measures, place) for place, part in enumerate(judge.parts((run,)))]
    return Comparison(rows)
