"""Finished experiments, read back from their folders and sorted for comparison."""

import csv
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.config import completed
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files
from torchmemq.core.storage.files import CONFIG, METRICS, SUMMARY, YARDSTICKS
from torchmemq.runs.folder import read_record
from torchmemq.runs.rows import Row, last_rows, rivals, unit_of

_PROBLEM = ("env.", "gamma", "trainer.steps", "trainer.streams", "evaluation.states")
_NO_BEARING = ("objective", "wandb.", "trainer.", "evaluation.", "seed", "runs", "device")


@dataclass
class Experiment:
    """All the runs of one set of settings, whatever their seeds."""

    settings: dict[str, Any]
    """By dotted name, without those that have no bearing on the result."""
    rows: list[Row] = field(default_factory=list)
    label: str = ""
    yardsticks: list[Row] = field(default_factory=list)

    def final(self, name: str) -> dict[tuple[Any, ...], float]:
        return {unit_of(row): row[name] for row in last_rows(self.rows) if row.get(name) is not None}


def _read_rows(path: Path, seed: int) -> list[Row]:
    kinds: dict[str, Any] = {"rule": str, "drive": str, "step": int, "run": int, "samples": int}
    try:
        with path.open(encoding="utf-8", newline="") as file:
            return [
                {name: kinds.get(name, float)(cell) if cell or name in kinds else None for name, cell in row.items()}
                | {"seed": seed}
                for row in csv.DictReader(file)
            ]
    except (OSError, ValueError, TypeError, csv.Error) as error:
        raise files.unreadable(path, error) from None


def read_experiment(folder: Path) -> Experiment:
    files.read_json(folder / SUMMARY)
    settings = flatten(completed(read_record(folder)["settings"]))
    settings.pop("env.mask_form", None)
    rows = _read_rows(folder / METRICS, settings["seed"])
    if (
        not rows
        or not {"step", "run", "samples"} <= rows[0].keys()
        or len({row["run"] for row in last_rows(rows)}) != settings["runs"]
    ):
        raise files.unreadable(folder / METRICS, ValueError("rows are missing"))
    yardsticks = _read_rows(folder / YARDSTICKS, settings["seed"]) if (folder / YARDSTICKS).exists() else []
    kept = {
        name: value for name, value in settings.items() if name.startswith(_PROBLEM) or not name.startswith(_NO_BEARING)
    }
    return Experiment(kept, rows, yardsticks=yardsticks)


def collect(folders: Sequence[Path]) -> tuple[list[Experiment], list[Path]]:
    """The experiments in and below these folders, and the folders of those that did not finish."""
    merged: dict[str, Experiment] = {}
    unfinished = []
    for folder in folders:
        found = sorted({path.parent for name in (CONFIG, files.FAILURE) for path in folder.rglob(name)}, key=_naturally)
        found = [path for path in found if "wandb" not in path.relative_to(folder).parts]
        if not found:
            raise InputError(f"{folder}: there is no run in or below it. Give the folder of a run or a sweep.")
        for path in found:
            if not (path / SUMMARY).exists():
                unfinished.append(path)
                continue
            new = read_experiment(path)
            known = merged.setdefault(json.dumps(new.settings, sort_keys=True), Experiment(new.settings))
            layouts = {(row["seed"], row["run"]) for row in known.rows}
            known.rows += [row for row in new.rows if (row["seed"], row["run"]) not in layouts]
            known.yardsticks += new.yardsticks
    if not merged:
        raise InputError(f"{folders[0]}: no run has finished yet. Wait for one, or resume it.")
    return list(merged.values()), unfinished


def _naturally(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in path.parts]


def _varying(settings: Iterable[dict[str, Any]]) -> list[str]:
    """The names that take different values. One that some lack is explained by another, such as ``env.name``."""
    values = defaultdict(set)
    for own in settings:
        for name, value in own.items():
            values[name].add(json.dumps(value))
    return [name for name, seen in values.items() if len(seen) > 1]


def _spelled(settings: dict[str, Any], names: Iterable[str]) -> list[str]:
    return [f"{name}={settings[name]}" for name in names if name in settings]


def with_rivals(group: list[Experiment]) -> list[Experiment]:
    """Experiments on one problem, and then the best rule without learning and ``random``, unless they are among them."""
    scored = {(row["rule"], *unit_of(row)): row for experiment in group for row in experiment.yardsticks}
    problem = {name: value for name, value in group[0].settings.items() if name.startswith(_PROBLEM)}
    present = {experiment.settings["algo.name"] for experiment in group}
    return group + [
        Experiment(
            problem | {"algo.name": name}, [{key: row[key] for key in row if key != "rule"} for row in rows], name
        )
        for name, rows in rivals(list(scored.values())).items()
        if name not in present
    ]


def by_problem(experiments: list[Experiment]) -> dict[str, list[Experiment]]:
    """Group by environment, γ and budget, and label each group and each experiment by what sets it apart."""
    problems = [
        {name: value for name, value in own.settings.items() if name.startswith(_PROBLEM)} for own in experiments
    ]
    apart = _varying(problems)
    groups = defaultdict(list)
    for experiment, problem in zip(experiments, problems, strict=True):
        sized = "env.nb" in problem and "env.nt" in problem
        title = f"{problem['env.nt']}x{problem['env.nb']}" if sized else problem["env.name"]
        said = ("env.name", "env.nt", "env.nb") if sized else ("env.name",)
        groups[" ".join([title, *_spelled(problem, (name for name in apart if name not in said))])].append(experiment)
    for group in groups.values():
        for experiment in group:
            algo = experiment.settings["algo.name"]
            siblings = [other.settings for other in group if other.settings["algo.name"] == algo]
            experiment.label = " ".join([algo, *_spelled(experiment.settings, _varying(siblings))])
    return {title: with_rivals(group) for title, group in groups.items()}
