"""``torchmemq report``: any run and sweep folders as one page, with figures and a CSV table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes

from torchmemq.core.settings.base import suggestion
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files
from torchmemq.runs.report import figures
from torchmemq.runs.report.collection import (
    Experiment,
    by_problem,
    collect,
    named,
    on_shared_units,
    why_apart,
    yardsticks_of,
)
from torchmemq.runs.report.page import Section, write_page
from torchmemq.runs.report.paper import MAX_CURVES, MAX_FIGURES, Paper, samples_needed, table_of_sizes, write_for_paper
from torchmemq.runs.rows import (
    GAINS,
    LABELS,
    as_shown,
    count_units,
    differences,
    is_measure,
    judged_by,
    last_rows,
    ranked_rules,
    saving,
    shown,
    shown_interval,
    summarise,
    with_unit,
)
from torchmemq.runs.verdict import remarks

TABLE = "comparison.csv"
_SHOWN = (
    "ape",
    "agent_ape",
    "regret",
    "cost",
    "reward",
    "episode_reward",
    "episode_cost",
    "handovers_per_minute",
    "ping_pongs_per_minute",
    "db_below_strongest",
    "aqd",
    "handover_rate",
    "messages_per_step",
    "train_seconds",
)
Problems = Mapping[str, list[Experiment]]


def reference_of(group: list[Experiment]) -> Experiment:
    """What differences are taken from: ``mixed_memq`` or ``handover_memq`` if it is there, and else the first."""
    return next(
        (experiment for experiment in group if experiment.settings["algo.name"] in ("mixed_memq", "handover_memq")),
        group[0],
    )


def paired_difference(experiment: Experiment, reference: Experiment, name: str) -> tuple[float | None, Any, int]:
    """The mean and interval of the difference over the layouts or drives that both have, and the number of these."""
    rows = differences(last_rows(experiment.rows), last_rows(reference.rows), name)
    found = summarise(rows, name)
    return found["mean"], found["ci95"] and tuple(found["ci95"]), len(rows)


def cell(experiment: Experiment, name: str) -> str:
    entry = as_shown(summarise(last_rows(experiment.rows), name), name)
    return shown(entry["mean"]) + (f"\n{shown_interval(entry['ci95'])}" if entry["ci95"] else "")


def _known(group: Sequence[Experiment], names: Sequence[str]) -> list[str]:
    return [name for name in names if any(experiment.final(name) for experiment in group)]


def final_table(group: list[Experiment], names: Sequence[str] = _SHOWN) -> list[list[str]]:
    """A row for each experiment, with the paired difference of the leading measure."""
    names, reference = _known(group, names), reference_of(group)
    leading = "cost" if "drive" in group[0].rows[0] else names[0]
    table = [
        [
            "",
            "drives" if "drive" in group[0].rows[0] else "runs",
            *(with_unit(name, name.replace("_", " ")) for name in names),
            with_unit(leading, f"{leading} less that of {reference.label}"),
        ]
    ]
    for experiment in group:
        mean, interval, _ = paired_difference(experiment, reference, leading)
        mean, interval = as_shown({"mean": mean, "ci95": interval}, leading).values()
        difference = "–" if experiment is reference or mean is None else f"{shown(mean)}\n{shown_interval(interval)}"
        runs = str(count_units(last_rows(experiment.rows)))
        table.append([experiment.label, runs, *(cell(experiment, name) for name in names), difference])
    return table


def remarks_on(group: list[Experiment]) -> list[str]:
    said = defaultdict(list)
    for experiment in group:
        for remark in remarks(experiment.settings, experiment.rows) if experiment.rows[-1]["step"] else ():
            said[remark].append(experiment.label)
    return [f"{', '.join(labels)}: {remark}" for remark, labels in said.items()]


HEADER = (
    *("problem", "series", "measure", "runs", "mean", "low", "high"),
    *("reference", "pairs", "difference", "difference_low", "difference_high"),
    *("rank", "best_rule", "saving", "saving_low", "saving_high"),
)


def _with_ends(mean: float | None, interval: Any) -> list[float | None]:
    return [mean, *(interval or (None, None))]


def _standings(group: list[Experiment]) -> tuple[str, dict[str, list[Any]]]:
    """The measure that savings are of; and by label, the rank in it, the best rule and the saving against that."""
    name, finals = judged_by(last_rows(group[0].rows)), {own.label: last_rows(own.rows) for own in group}
    rule, rule_rows = next(iter(ranked_rules(yardsticks_of(group)).items()), (None, []))
    sign = -1 if name in GAINS else 1
    means = {own.label: sign * (summarise(last_rows(own.rows), name)["mean"] or 0) for own in on_shared_units(group)[0]}
    standings = {}
    for label, rows in finals.items():
        rank = 1 + sum(other < means[label] for other in means.values()) if means else None
        saved = saving(rows, rule_rows, name)
        standings[label] = [rank, rule, *_with_ends(saved["mean"], saved["ci95"])]
    return name, standings


def table_of(problems: Problems) -> list[list[Any]]:
    """Every final measure of every experiment, with its paired difference. The columns are ``HEADER``."""
    lines = []
    for title, group in problems.items():
        reference, (judged, standings) = reference_of(group), _standings(group)
        for experiment in group:
            rows = last_rows(experiment.rows)
            for name in _known([experiment], [name for name in rows[0] if is_measure(name)]):
                entry = summarise(rows, name)
                difference, interval, pairs = paired_difference(experiment, reference, name)
                own = [title, experiment.label, name, count_units(rows), *_with_ends(entry["mean"], entry["ci95"])]
                paired = [reference.label, pairs, *_with_ends(difference, interval)]
                lines.append([*own, *paired, *(standings[experiment.label] if name == judged else [None] * 5)])
    return lines


def write_table(path: Path, problems: Problems) -> list[list[Any]]:
    files.write_csv(path, HEADER, lines := table_of(problems))
    return lines


def colours_of(problems: Problems) -> dict[str, Any]:
    labels = dict.fromkeys(experiment.label for group in problems.values() for experiment in group)
    return {label: figures.colour(index) for index, label in enumerate(labels)}


def draw_across(panel: Axes, problems: Problems, name: str, colours: Mapping[str, Any] | None = None) -> None:
    """One final measure by problem, with a line and 95% bars for each series. Panels may share their ``colours``."""
    colours = colours or colours_of(problems)
    for index, (label, colour) in enumerate(colours.items()):
        points = [
            (
                place + 0.3 * ((index + 0.5) / len(colours) - 0.5),
                as_shown(summarise(last_rows(experiment.rows), name), name),
            )
            for place, group in enumerate(problems.values())
            for experiment in group
            if experiment.label == label and experiment.final(name)
        ]
        if points:
            bars = [[abs(end - entry["mean"]) for end in entry["ci95"] or [entry["mean"]] * 2] for _, entry in points]
            x, y = [place for place, _ in points], [entry["mean"] for _, entry in points]
            style: dict[str, Any] = figures.line_style(index) | {"color": colour, "label": figures.plain(label)}
            panel.errorbar(x, y, list(zip(*bars, strict=True)), **style)
    panel.set_xticks(range(len(problems)), [figures.plain(title).replace(" ", "\n") for title in problems])
    panel.set_ylabel(LABELS.get(name, name))


class Compared(NamedTuple):
    pictures: list[Path]
    table: list[list[Any]]
    notes: list[str]
    """What a reader must know before comparing."""


def compare(folders: Sequence[Path], out: Path, measure: str | None = None, paper: Paper | None = None) -> Compared:
    """Write ``comparison.html`` and its files into ``out``. Curves show only ``measure``, if given."""
    paper, notes = paper or Paper(), list[str]()
    experiments, unfinished = collect(folders, notes)
    problems, sections = named(by_problem(experiments), paper.labels, paper.order), []
    colours = colours_of(problems)
    if measure and not _known(experiments, [measure]):
        raise InputError(
            f"--measure {measure}: these runs have no such measure. {suggestion(measure, list(experiments[0].rows[0]))}"
        )
    if 1 < len(problems) <= MAX_FIGURES and len(colours) <= MAX_CURVES:
        names = _known(experiments, ("ape", "regret", "cost", "reward", "episode_reward", "episode_cost"))[:2]
        figure, axes = figures.panels(len(names))
        for panel, name in zip(axes, names, strict=True):
            draw_across(panel, problems, name)
        figures.add_legend(figure)
        sections.append(
            Section("Across problems", table=table_of_sizes(problems, measure), figure=figure, file="comparison")
        )
    for place, (title, group) in enumerate(problems.items()):
        drawn = place < MAX_FIGURES and len(group) <= MAX_CURVES and any(own.rows[-1]["step"] for own in group)
        series = {experiment.label: experiment.rows for experiment in group}
        curves = (
            figures.learning_curves(series, colours if len(colours) <= MAX_CURVES else None, measure) if drawn else None
        )
        table, said = final_table(group), on_shared_units(group)[1]
        if needed := samples_needed(group, paper.target):
            table = [[*line, added] for line, added in zip(table, needed, strict=True)]
        notes += [f"{title}: {line}" if len(problems) > 1 else line for line in said]
        sections.append(
            Section(title, table=table, figure=curves, file=f"curves_{place}", remarks=said + remarks_on(group))
        )
    if unfinished:
        sections.append(
            Section("Left out", "These runs failed or have not finished.", folded="\n".join(map(str, unfinished)))
        )
    notes += [f"Left out, as it failed or has not finished: {folder}" for folder in unfinished]
    notes += filter(None, [why_apart(problems)])
    lines = write_table(out / TABLE, problems)
    write_for_paper(out, problems, measure, paper, colours if len(colours) <= MAX_CURVES else None)
    lead = (
        f"{len(experiments)} experiments; those that differ only in their seed are merged. Brackets and bands are 95% "
        f"intervals, bootstrapped over runs or held-out drives. Differences are paired by layout or drive. "
        f"{TABLE} holds every measure. {' '.join(notes)}"
    )
    return Compared(write_page(out / "comparison.html", "Comparison", lead, sections, pdf=True), lines, notes)


def write_comparison(folders: Sequence[Path], out: Path, measure: str | None = None) -> list[Path]:
    """As ``compare``. Returns the PNG files."""
    return compare(folders, out, measure).pictures
