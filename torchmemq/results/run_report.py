"""``report.html`` of one experiment."""

import json
from pathlib import Path

from torchmemq.results import figures
from torchmemq.results.page import Section, write_page
from torchmemq.results.result import Result
from torchmemq.results.rows import metrics_table, rivals
from torchmemq.results.verdict import headline_table
from torchmemq.settings import registry
from torchmemq.storage.files import REPORT


def write_run_report(folder: Path, result: Result, name: str) -> list[Path]:
    """Returns the PNG files."""
    config = result.config
    table = headline_table(config.algo.name, result.rows, result.yardsticks)
    sections = [
        Section(
            "Result",
            f"Means over {'held-out drives' if 'drive' in result.rows[0] else 'runs'}.",
            table,
            remarks=result.remarks(),
        )
    ]
    if result.rows[-1]["step"]:
        curves = figures.learning_curves({config.algo.name: result.rows} | rivals(result.yardsticks))
        sections.append(
            Section(
                "Learning curves",
                "The greedy policy, with 95% bands. Dashed levels are simple rules.",
                figure=curves,
                file="learning_curves",
            )
        )
    if pictures := registry.part(registry.find("env", config.env.name), "pictures"):
        sections += pictures(result)
    sections.append(Section("All measures", "With bootstrapped intervals.", metrics_table(result.metrics)))
    sections.append(Section("Settings", folded=json.dumps(config.to_dict(), indent=2, ensure_ascii=False)))
    lead = f"{config.runs} runs of {result.rows[-1]['samples']:,} real steps each, trained in {result.train_seconds:.1f} s."
    return write_page(folder / REPORT, name, lead, sections)
