"""The paper's idea as one figure: the threshold of coordination trades messages for regret."""

from typing import NamedTuple

from torchmemq.qlearning.study.plan import LEADERLESS
from torchmemq.runs.report import figures
from torchmemq.runs.report.collection import Experiment
from torchmemq.runs.report.page import Section
from torchmemq.runs.rows import LABELS, Row, as_shown, by_rule, last_rows, shown, shown_interval, summarise, with_unit

_MEASURES = ("coordinated_share", "messages_per_step", "regret", "ape")


class Point(NamedTuple):
    label: str
    rows: list[Row]

    def mean(self, name: str) -> float:
        return as_shown(summarise(self.rows, name), name)["mean"]


def _series(swept: list[Experiment], others: list[Experiment]) -> dict[str, list[Point]]:
    """Collect the curves. The rule with the leader's information is a yardstick of each job, so it has points too."""
    alerts = [job for job in swept if job.settings["env.alert_db"] is not None]
    rule = "leader_max_sinr"
    series = {
        "mixed_memq": [Point(job.label, last_rows(job.rows)) for job in alerts],
        rule: [Point(job.label, by_rule(job.yardsticks)[rule]) for job in alerts],
    }
    singles = [job for job in others if job.label in (*LEADERLESS, "scq", "central_memq")]
    singles += [job for job in swept if job.label == "factored_memq"]
    series |= {job.label: [Point("", last_rows(job.rows))] for job in singles}
    return series | {"max_sinr": [Point("", by_rule(alerts[0].yardsticks)["max_sinr"])]}


def threshold_section(size: str, swept: list[Experiment], others: list[Experiment]) -> Section:
    """Write the section. ``swept`` are the jobs of ``THRESHOLDS``, and ``others`` the algorithms on the same network."""
    series = _series(swept, others)
    figure, axes = figures.panels(2, size=(5.6, 4.4))
    for panel, name in zip(axes, ("regret", "ape"), strict=True):
        for index, (label, points) in enumerate(series.items()):
            messages, values = ([point.mean(measure) for point in points] for measure in ("messages_per_step", name))
            style = "o-" if points[1:] else "sv^DPX*"[index - 2]
            panel.plot(messages, values, style, color=figures.colour(index), markersize=6, alpha=0.8, label=label)
        for point in series["mixed_memq"]:
            at = point.mean("messages_per_step"), point.mean(name)
            share = f"{point.mean('coordinated_share'):.0%}"
            panel.annotate(share, at, xytext=(6, 3), textcoords="offset points", fontsize=8, color=figures.colour(0))
        panel.set(xlabel=LABELS["messages_per_step"], ylabel=LABELS[name])
    axes[0].set_yscale("log")
    figures.label_log_axis(axes[0].yaxis, *axes[0].get_ylim())
    axes[1].set_ylim(0, 100)
    figures.add_legend(figure)
    changed = [job for job in swept if job.label in ("most confident estimate", "the paper's exact table")]
    series["mixed_memq"] += [Point(job.label, last_rows(job.rows)) for job in changed]
    table = [["", *(with_unit(name, name.replace("_", " ")) for name in _MEASURES)]]
    for label, points in series.items():
        for point in points:
            entries = (as_shown(summarise(point.rows, name), name) for name in _MEASURES)
            cells = (f"{shown(entry['mean'])}\n{shown_interval(entry['ci95'])}" for entry in entries)
            table.append([f"{label}, {point.label}".removesuffix(", "), *cells])
    text = (
        f"Co-channel, {size}. The lines follow env.alert_db, from never coordinated to always. "
        "The percentages are the share of coordinated states."
    )
    return Section("Messages against regret", text, table, figure, "threshold")
