"""``report.html`` of one experiment."""

import json
from pathlib import Path

from torchmemq.core.settings import registry
from torchmemq.core.storage.files import REPORT
from torchmemq.runs.report import figures
from torchmemq.runs.report.page import Section, write_page
from torchmemq.runs.result import Result
from torchmemq.runs.rows import ALONE, by_rule, metrics_table, rivals
from torchmemq.runs.verdict import headline_table


def write_run_report(folder: Path, result: Result, name: str) -> list[Path]:
    """Returns the PNG files."""
    config = result.config
    table = headline_table(config.algo.name, result.rows, result.yardsticks)
    sections = []
    if answer := result.findings.answer:
        sections.append(Section("The answer", answer.lead, remarks=answer.caveats, cards=answer.cards))
        sections += [Section(*parts) for parts in answer.tables]
    if parts := result.parts():
        sections.append(Section("What ran", remarks=list(map(str, parts))))
    sections += [
        Section(
            "Result",
            f"Means over {'held-out drives' if 'drive' in result.rows[0] else 'runs'}.",
            table,
            remarks=result.remarks(),
        )
    ]
    if result.rows[-1]["step"]:
        alone = {f"{ALONE}, at the end": rows for name, rows in by_rule(result.yardsticks).items() if name == ALONE}
        curves = figures.learning_curves({config.algo.name: result.rows} | rivals(result.yardsticks) | alone)
        sections.append(
            Section(
                "Learning curves",
                "The greedy policy, with 95% bands. Level lines are yardsticks.",
                figure=curves,
                file="learning_curves",
            )
        )
    if shares := figures.update_shares(result.rows):
        text = (
            "The share of the steps so far that called for each update of the paper's Table II. U is an uncoordinated "
            "state, and C a coordinated one. U→U and U→C go to the agents' tables, and C→U and C→C to the leader's."
        )
        sections.append(Section("The four updates", text, figure=shares, file="update_shares"))
    if weights := figures.cousin_weights(result.rows):
        text = (
            "On the left is how much of the planned model the cousins make up. Where that is near 0, they bought nothing. "
            "Beside it is each one's weight, by how well it predicted held-out real samples."
        )
        sections.append(Section("What the samples believe", text, figure=weights, file="cousin_weights"))
    if pictures := registry.part(registry.find("env", config.env.name), "pictures"):
        sections += pictures(result)
    sections.append(Section("All measures", "With bootstrapped intervals.", metrics_table(result.metrics)))
    sections.append(Section("Settings", folded=json.dumps(config.to_dict(), indent=2, ensure_ascii=False)))
    return write_page(folder / REPORT, name, f"{result.work()}.", sections)
