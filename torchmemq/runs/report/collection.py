"""Finished experiments, read back from their folders and sorted for comparison."""

import csv
import json
import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files
from torchmemq.core.storage.files import METRICS, SUMMARY, YARDSTICKS
from torchmemq.runs.folder import has_results, read_record, runs_below
from torchmemq.runs.identity import CONTENT, OF_THE_PROBLEM, Units, digest_of, problem_of, settings_of
from torchmemq.runs.rows import Row, by_unit, last_rows, rivals, scoring_of, unit_of

_NO_BEARING = ("objective", "wandb.", "trainer.", "evaluation.", "seed", "runs", "device")


@dataclass
class Experiment:
    """All the runs of one set of settings, whatever their seeds."""

    settings: dict[str, Any]
    """As ``identity.settings_of`` gives them, without those that have no bearing on the result."""
    rows: list[Row] = field(default_factory=list)
    label: str = ""
    yardsticks: list[Row] = field(default_factory=list)
    as_given: dict[str, Any] = field(default_factory=dict)
    """The same settings with their paths, for labels."""

    def final(self, name: str) -> dict[tuple[Any, ...], float]:
        return {unit: scored.value for unit, scored in by_unit(last_rows(self.rows), name).items()}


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
    summary, record = files.read_json(folder / SUMMARY), read_record(folder)
    settings, units = settings_of(record), Units(record)
    rows = _read_rows(folder / METRICS, settings["seed"])
    if (
        not rows
        or not {"step", "run", "samples"} <= rows[0].keys()
        or len({row["run"] for row in last_rows(rows)}) != settings["runs"]
    ):
        raise files.unreadable(folder / METRICS, ValueError("rows are missing"))
    yardsticks = _read_rows(folder / YARDSTICKS, settings["seed"]) if (folder / YARDSTICKS).exists() else []
    for row in (row for row in rows + yardsticks if "drive" in row):
        row["unit"] = units.of(row["drive"])
    if summary.get("best_rule") == settings["algo.name"]:
        yardsticks += [row | {"rule": settings["algo.name"]} for row in last_rows(rows)]
    kept = {
        name: value
        for name, value in settings.items()
        if name.startswith(OF_THE_PROBLEM) or not name.startswith(_NO_BEARING)
    }
    return Experiment(kept, rows, yardsticks=yardsticks, as_given=flatten(record["settings"]))


def collect(folders: Sequence[Path], notes: list[str] | None = None) -> tuple[list[Experiment], list[Path]]:
    """The experiments in and below these folders, and the folders of those that did not finish.

    A folder that repeats another's runs is left out, with a line in ``notes``.
    """
    first_in: dict[tuple[str, Any], Path] = {}
    merged: dict[str, Experiment] = {}
    unfinished = []
    for folder in folders:
        if not (found := runs_below(folder, files.FAILURE)):
            raise InputError(f"{folder}: there is no run in or below it. Give the folder of a run or a sweep.")
        for path in found:
            if not has_results(path):
                unfinished.append(path)
                continue
            new = read_experiment(path)
            identity = digest_of({name: value for name, value in new.settings.items() if value is not None})
            known = merged.setdefault(identity, Experiment(new.settings, as_given=new.as_given))
            first = first_in.setdefault((identity, new.rows[0]["seed"]), path)
            if notes is not None and first.resolve() != path.resolve():
                notes.append(f"{path} has the settings and the seed of {first}. The runs that it repeats are left out.")
            layouts = {(row["seed"], row["run"]) for row in known.rows}
            known.rows += [row for row in new.rows if (row["seed"], row["run"]) not in layouts]
            known.yardsticks += new.yardsticks
    if not merged:
        raise InputError(f"{folders[0]}: no run has finished yet. Wait for one, or resume it.")
    return list(merged.values()), unfinished


def _varying(settings: Iterable[dict[str, Any]]) -> list[str]:
    """The names that take different values. One that some lack is explained by another, such as ``env.name``."""
    values = defaultdict(set)
    for own in settings:
        for name, value in own.items():
            values[name].add(json.dumps(value))
    return [name for name, seen in values.items() if len(seen) > 1]


def _spelled(settings: dict[str, Any], names: Iterable[str]) -> list[str]:
    return [f"{name}={settings[name]}" for name in names if name in settings]


def yardsticks_of(group: list[Experiment]) -> list[Row]:
    """Those of all the experiments on one problem, each once."""
    rows = (row for experiment in group for row in experiment.yardsticks)
    return list({(row["rule"], scoring_of(row)): row for row in rows}.values())


def with_rivals(group: list[Experiment]) -> list[Experiment]:
    """Experiments on one problem, and then the best rule without learning and ``random``, unless they are among them."""
    problem = {name: value for name, value in group[0].settings.items() if name.startswith(OF_THE_PROBLEM)}
    present = {experiment.settings["algo.name"] for experiment in group}
    return group + [
        Experiment(
            problem | {"algo.name": name}, [{key: row[key] for key in row if key != "rule"} for row in rows], name
        )
        for name, rows in rivals(yardsticks_of(group)).items()
        if name not in present
    ]


def on_shared_units(group: list[Experiment]) -> tuple[list[Experiment], list[str]]:
    """The experiments with only the runs or drives that all have, and a line on those that each lacks."""
    units = [set(map(unit_of, last_rows(experiment.rows))) for experiment in group]
    shared, every = set.intersection(*units), set.union(*units)
    if shared == every:
        return group, []
    kind = "drives" if "drive" in group[0].rows[0] else "runs"

    def in_words(lacking: set[tuple[Any, ...]]) -> str:
        seeds = ", ".join(map(str, sorted({unit[0] for unit in lacking})))
        return f"{len(lacking)}" + (f" (of seed {seeds})" if kind == "runs" else "")

    lacks = "; ".join(
        f"{own.label} lacks {in_words(every - has)}" for own, has in zip(group, units, strict=True) if every - has
    )
    if not shared:
        return [], [f"There are no ranks, since none of the {len(every)} {kind} is in every series: {lacks}."]
    kept = [replace(own, rows=[row for row in own.rows if unit_of(row) in shared]) for own in group]
    return kept, [
        f"Ranks, and the table and figure for a paper, are over {len(shared)} of {len(every)} {kind}: {lacks}."
    ]


def named(
    problems: Mapping[str, list[Experiment]], labels: Mapping[str, str], order: Sequence[str]
) -> dict[str, list[Experiment]]:
    """With these labels, and with the series of ``order`` first. Without one, those that have a label are, in that order."""
    known = list(dict.fromkeys(own.label for group in problems.values() for own in group))
    order = [
        next((old for old, new in labels.items() if new == name and name not in known), name)
        for name in order or labels
    ]
    if unknown := [name for name in (*labels, *order) if name not in known]:
        raise InputError(
            f"{unknown[0]}: there is no such series. These runs have {', '.join(map(shlex.quote, known))}."
        )
    if len({labels.get(name, name) for name in known}) < len(known):
        raise InputError("--label: two series would have the same label. Give each its own.")
    place = {name: number for number, name in enumerate(dict.fromkeys([*order, *known]))}
    return {
        title: [
            replace(own, label=labels.get(own.label, own.label))
            for own in sorted(group, key=lambda own: place[own.label])
        ]
        for title, group in problems.items()
    }


def differing(experiments: Sequence[Experiment]) -> list[str]:
    """The settings in which their problems differ. One that a kind of problem lacks is explained by ``env.name``."""
    by_kind = defaultdict(list)
    for experiment in experiments:
        by_kind[experiment.settings["env.name"]].append(problem_of(experiment.settings))
    names = _varying(problem for problems in by_kind.values() for problem in problems)
    for problems in by_kind.values():
        names += [name for own in problems for name in own if not all(name in other for other in problems)]
    return list(dict.fromkeys(names))


def why_apart(problems: Mapping[str, list[Experiment]]) -> str:
    """One line, if there are several problems."""
    if len(problems) < 2:
        return ""
    experiments = [group[0] for group in problems.values()]

    def in_words(name: str) -> str:
        is_file = any(str(own.settings.get(name)).startswith(CONTENT) for own in experiments)
        return f"the content of {name}" if is_file else name

    causes = ", ".join(map(in_words, differing(experiments)))
    return f"These are {len(problems)} problems, which are neither paired nor merged: they differ in {causes}."


def _title(experiment: Experiment, apart: Sequence[str]) -> str:
    settings = experiment.settings
    is_sized = "env.nb" in settings and "env.nt" in settings
    words = [f"{settings['env.nt']}x{settings['env.nb']}" if is_sized else settings["env.name"]]
    said = ("env.nt", "env.nb") if is_sized else ("env.name",)
    for name in (name for name in apart if name in settings and name not in said):
        value = settings[name]
        if str(value).startswith(CONTENT):
            value = f"{Path(experiment.as_given.get(name) or '').name}#{value.removeprefix(CONTENT)}"
        words += [f"{name}={value}"] * (name != "env.name" or value != "wireless")
    return " ".join(words)


def by_problem(experiments: list[Experiment]) -> dict[str, list[Experiment]]:
    """Group by problem, and label each group and each experiment by what sets it apart."""
    apart, groups = differing(experiments), defaultdict(list)
    for experiment in experiments:
        groups[digest_of(problem_of(experiment.settings))].append(experiment)
    for group in groups.values():
        for experiment in group:
            algo = experiment.settings["algo.name"]
            siblings = [other.settings for other in group if other.settings["algo.name"] == algo]
            apart_in = (name for name in _varying(siblings) if not name.startswith(OF_THE_PROBLEM))
            experiment.label = " ".join([algo, *_spelled(experiment.settings, apart_in)])
    return {_title(group[0], apart): with_rivals(group) for group in groups.values()}
