"""``report.html`` of one experiment."""

import json
from pathlib import Path

from torchmemq.deploy.trained import KINDS
from torchmemq.envs.wireless.network import require_network
from torchmemq.evaluation.choice_map import choice_map
from torchmemq.files import REPORT
from torchmemq.results import figures
from torchmemq.results.animation import animate
from torchmemq.results.page import Section, write_page
from torchmemq.results.result import Result
from torchmemq.results.rows import metrics_table, rivals
from torchmemq.results.verdict import headline_table, remarks
from torchmemq.settings import flatten


def _pictures(result: Result) -> list[Section]:
    trained = result.policy()
    env, names = require_network(trained.environment(result.config), "The map"), trained.station_names
    text = (
        "The first run. A point shows the most frequent choice over random positions of the other TXs. White is outage."
    )
    sections = [Section("Map", text, figure=figures.station_map(choice_map(env, trained.policy), names), file="map")]
    if result.config.trainer.animation:
        text = "The first run's policy on a new path. A TX has the colour of its station."
        sections.append(Section("In motion", text, gif=animate(env, trained.policy), file="animation"))
    stations = enumerate(zip(names, trained.tensors["stations"].tolist(), strict=True))
    lines = [f"{index:4}  {x:9.1f} {y:9.1f} {radius:9.1f}  {name}" for index, (name, (x, y, radius)) in stations]
    return [
        *sections,
        Section("Stations", "Number, x, y and radius in metres on the map, and name.", folded="\n".join(lines)),
    ]


def write_run_report(folder: Path, result: Result, name: str) -> list[Path]:
    """Returns the PNG files."""
    config = result.config
    table = headline_table(config.algo.name, result.rows, result.yardsticks)
    sections = [Section("Result", "Means over runs.", table, remarks=remarks(flatten(config.to_dict()), result.rows))]
    if result.rows[-1]["step"]:
        curves = figures.learning_curves({config.algo.name: result.rows} | rivals(result.yardsticks))
        sections.append(
            Section(
                "Learning curves",
                "The greedy policy, with 95% bands. Dashed levels are rules without learning.",
                figure=curves,
                file="learning_curves",
            )
        )
    if result.policies[0].kind in KINDS and "stations" in result.policies[0].tensors:
        sections += _pictures(result)
    sections.append(Section("All measures", "With bootstrapped intervals.", metrics_table(result.metrics)))
    sections.append(Section("Settings", folded=json.dumps(config.to_dict(), indent=2, ensure_ascii=False)))
    lead = f"{config.runs} runs of {result.rows[-1]['samples']:,} real steps each, trained in {result.train_seconds:.1f} s."
    return write_page(folder / REPORT, name, lead, sections)
