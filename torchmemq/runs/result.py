"""The outcome of one experiment."""

from dataclasses import dataclass, field
from typing import Any

from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.config import Config
from torchmemq.core.storage.files import FORMAT
from torchmemq.core.words import counted
from torchmemq.runs.cousin_verdict import unused_rates, warnings_of_harm, what_they_bought
from torchmemq.runs.interfaces import Part, classes_of, parts_of
from torchmemq.runs.measures import Findings, Measure
from torchmemq.runs.rows import HEADLINES, Row, by_rule, last_rows, ranked_rules, saving, summarise
from torchmemq.runs.stored import StoredPolicy, restore
from torchmemq.runs.unused import unused_settings
from torchmemq.runs.verdict import against_rivals, remarks, unused_parts


def notes_of(measures: dict[str, Measure]) -> dict[str, dict[str, Any]]:
    return {name: {"kind": measure.kind, "reason": measure.reason} for name, measure in measures.items()}


def values_of(measures: dict[str, Measure], place: int) -> dict[str, float | None]:
    """The measures of one run of a batch, to eight digits: later ones depend on how many threads did the sums."""
    return {
        name: None if own.values is None else float(f"{float(own.values[place]):.8g}") for name, own in measures.items()
    }


@dataclass
class Result:
    """The result of ``train`` or ``run``. ``metrics`` has the final measures, and ``rows`` those of each evaluation and run."""

    config: Config
    rows: list[Row] = field(default_factory=list)
    """One for each evaluation and run (on logs, drive): ``step``, ``run``, the measures, ``samples`` and ``train_seconds``."""
    notes: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each measure's ``kind``, or the ``reason`` why it is missing."""
    train_seconds: float = 0.0
    policies: list[StoredPolicy] = field(default_factory=list, repr=False)
    yardsticks: list[Row] = field(default_factory=list, repr=False)
    """One for each ``rule`` and ``run``: the same measures of the optimum and of the rules without learning."""
    findings: Findings = field(default=Findings(), repr=False)

    def add(
        self, rows: list[Row], notes: dict[str, dict[str, Any]], seconds: float, policies: list[StoredPolicy]
    ) -> None:
        """Take in some more runs."""
        self.rows = sorted(self.rows + rows, key=lambda row: (row["step"], row["run"]))
        self.notes |= notes
        self.train_seconds += seconds
        self.policies += policies

    @property
    def metrics(self) -> dict[str, dict[str, Any]]:
        """The final measures: ``mean`` and ``ci95`` over runs, and ``kind`` or ``reason``."""
        rows = last_rows(self.rows)
        return {
            name: summarise(rows, name) | {key: text for key, text in note.items() if text}
            for name, note in self.notes.items()
        }

    def policy(self, run: int = 0) -> Any:
        """One run's policy, as ``load_policy`` would give it."""
        return restore(self.policies[run], self.config.to_dict(), run)

    def work(self) -> str:
        """What was done, in words."""
        runs, samples = counted(self.config.runs, "run"), self.rows[-1]["samples"]
        return f"{runs} of {samples:,} real steps, {self.train_seconds:.1f} s of training" if samples else runs

    def parts(self) -> list[Part]:
        """Return the parts that ran: the local learner, the leader and the estimator, where the algorithm has them."""
        return parts_of(self.config)

    def rules(self) -> dict[str, list[Row]]:
        """The simple rules, the best first. A run of one of them stands for it."""
        name, problem = self.config.algo.name, classes_of(self.config)[0]
        is_one = self.yardsticks and name in problem.yardsticks(self.config.env)
        return ranked_rules(self.yardsticks + [row | {"rule": name} for row in last_rows(self.rows) if is_one])

    def remarks(self) -> list[str]:
        """In words: how it compares with the simple rules, and which of its parts had no effect."""
        of_parts = remarks(flatten(self.config.to_dict()), self.rows)
        bought = what_they_bought(self.rows, self.yardsticks) + unused_rates(self.config, self.rows)
        bought += warnings_of_harm(self.rows, self.yardsticks)
        unused = unused_parts(flatten(self.config.to_dict()), classes_of(self.config)[1])
        said = [*against_rivals(self.rows, self.yardsticks), *self.findings.remarks, *bought, *of_parts, *unused]
        return said + unused_settings(self.config, said)

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        return {
            "format": FORMAT,
            "algo": self.config.algo.name,
            "parts": {part.role: part.name for part in self.parts()},
            "runs": self.config.runs,
            "samples": self.rows[-1]["samples"] * self.config.runs,
            "train_seconds": self.train_seconds,
            "metrics": self.metrics,
            "best_rule": next(iter(self.rules()), None),
            "yardsticks": {
                rule: {name: summarise(rows, name) for name in HEADLINES if rows[0].get(name) is not None}
                | {"saving": saving(last_rows(self.rows), rows)}
                for rule, rows in by_rule(self.yardsticks).items()
            },
            **self.findings.numbers,
        }
