"""``report.html`` of one experiment."""

import json
from pathlib import Path

from torchmemq.envs.wireless.network import WirelessNetwork
from torchmemq.evaluation.choice_map import choice_map
from torchmemq.policies.stored import restore_run
from torchmemq.results import figures
from torchmemq.results.animation import animate
from torchmemq.results.files import REPORT
from torchmemq.results.page import Section, write_page
from torchmemq.results.result import Result
from torchmemq.results.rows import metrics_table


def write_run_report(folder: Path, result: Result, name: str) -> list[Path]:
    """Returns the PNG files."""
    config = result.config
    sections = [
        Section("Final measures", "Means over runs, with bootstrapped intervals.", metrics_table(result.metrics))
    ]
    if result.rows[-1]["step"]:
        curves = figures.learning_curves({config.algo.name: result.rows})
        sections.append(
            Section("Learning curves", "The greedy policy, with 95% bands.", figure=curves, file="learning_curves")
        )
    env, policy = restore_run(result.policies[0], config, 0)
    if isinstance(env, WirelessNetwork):
        text = "The first run. Each point shows the most frequent choice over random positions of the other TXs."
        sections.append(Section("Map", text, figure=figures.station_map(choice_map(env, policy)), file="map"))
        if config.trainer.animation:
            text = "The first run's policy on a new path. A TX has the colour of its station."
            sections.append(Section("In motion", text, gif=animate(env, policy), file="animation"))
    sections.append(Section("Settings", folded=json.dumps(config.to_dict(), indent=2, ensure_ascii=False)))
    lead = f"{config.runs} runs of {result.rows[-1]['samples']:,} real steps each, trained in {result.train_seconds:.1f} s."
    return write_page(folder / REPORT, name, lead, sections)
