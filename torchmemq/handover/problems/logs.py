"""``env=logs``: a user's own drive tests. Runs are the folds of a validation over whole drives."""

import functools
import math
from collections import Counter
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from torchmemq.core.inputs.dialect import Dialect, FileSettings
from torchmemq.core.inputs.finding import Stamped, stamped
from torchmemq.core.inputs.names import name_of
from torchmemq.core.settings.base import FilePath
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.crowds import together
from torchmemq.handover.logs.reports import Log, log_files
from torchmemq.handover.logs.sample import sample_reports
from torchmemq.handover.logs.steps import Stepping, to_drives
from torchmemq.handover.problems.base import HandoverSettings, LogProblem
from torchmemq.handover.splits import Source, fold, fold_count

MAX_CELLS = 200_000


class LogSettings(HandoverSettings, FileSettings):
    name: str = "logs"
    path: FilePath | None = None
    test_path: FilePath | None = None
    held_out: float = Field(0.25, gt=0, lt=1)
    frequency: int | float | str | None = None
    step_s: float = Field(0.5, ge=0.001)
    silence_s: float = Field(1.0, gt=0)
    shortest_path_s: float = Field(20.0, ge=0)
    noise_dbm: float = Field(-125.0, ge=-300, le=0)
    rsrp_unit: Literal["dbm", "mw", "lte_index", "nr_index"] = "dbm"

    @model_validator(mode="after")
    def _check(self) -> "LogSettings":
        if self.test_path and not self.path:
            raise InputError("env.test_path: there are no drives to learn from. Give env.path too.")
        if self.silence_s > 10_000 * self.step_s:
            raise InputError(f"env.silence_s={self.silence_s:g}: it may last at most 10,000 steps. Lower it.")
        return self


class Reading(NamedTuple):
    drives: Drives
    degrees: bool
    carrier: str
    counts: Counter[str]


@functools.lru_cache(maxsize=2)
def _read(files: Stamped, dialect: Dialect, rsrp_unit: str, stepping: Stepping, carrier: str | None) -> Reading:
    if not files:
        return Reading(to_drives(*sample_reports(), stepping, Counter()), False, "", Counter())
    log = Log([path for path, *_ in files], dialect, rsrp_unit)
    reports, carriers = log.reports, list(log.carriers)
    uses = np.bincount(reports.carrier, minlength=len(carriers))
    ranked = [carriers[n] for n in np.argsort(-uses, kind="stable") if uses[n]]
    if not ranked:
        raise InputError(f"{files[0][0]}: no report has both a cell and its RSRP. Check these columns.")
    if carrier is not None and carrier not in ranked:
        way_out = "Leave it out." if ranked == [""] else f"They have {', '.join(ranked[:12])}."
        raise InputError(f"env.frequency={carrier}: the logs from {files[0][0]} on have no such carrier. {way_out}")
    carrier = ranked[0] if carrier is None else carrier
    on_carrier = reports.carrier == log.carriers[carrier]
    log.counts["reports on other carriers"] += int((~on_carrier).sum())
    if len(log.cells) > MAX_CELLS:
        raise InputError(f"{files[0][0]}: logs are limited to {MAX_CELLS:,} cells. Check the column of cells.")
    drives = to_drives(
        reports.part(on_carrier), dict(zip(log.users, log.clocks, strict=True)), list(log.cells), stepping, log.counts
    )
    if (drives.cell[:, 1] < 0).all():
        raise InputError(
            f"{files[0][0]}: no step has more than one cell, so there is nothing to choose. Log neighbours too."
        )
    return Reading(drives, bool(log.degrees), carrier, log.counts)


def read(settings: LogSettings, *, test: bool = False) -> Reading:
    """The drives of ``env.path``, or those of ``env.test_path`` on the same carrier."""
    path, carrier = settings.path, None if settings.frequency is None else name_of(settings.frequency)
    if test:
        path, carrier = settings.test_path, read(settings).carrier
    files = stamped(log_files(path) if path else [])
    stepping = Stepping(
        settings.step_s, settings.silence_s, settings.shortest_path_s, settings.candidates, settings.shared
    )
    reading = _read(files, Dialect.of(settings), settings.rsrp_unit, stepping, carrier)
    if not settings.shared:
        return reading
    return reading._replace(
        drives=together(reading.drives, 1 if settings.test_path else math.ceil(1 / settings.held_out))
    )


class RecordedLogs(LogProblem):
    Settings = LogSettings
    settings: LogSettings
    defaults: ClassVar[dict[str, Any]] = {
        "gamma": 0.99,
        "cousins": {"orders": [], "grids_m": [160, 110, 80, 55, 40, 28, 20], "shrink": 200},
        "trainer": {"steps": 4},
    }

    @classmethod
    def most_runs(cls, settings: Any) -> int:
        return 1 if settings.test_path else fold_count(settings.held_out)

    @classmethod
    def input_files(cls, settings: Any) -> list[Path]:
        return [file for path in (settings.path, settings.test_path) if path for file in log_files(path)]

    @classmethod
    def steps(cls, settings: Any) -> tuple[int, int]:
        whole = len(read(settings).drives)
        if settings.test_path:
            return whole, len(read(settings, test=True).drives)
        return round(whole * (1 - settings.held_out)), round(whole * settings.held_out)

    @classmethod
    def yardsticks(cls, settings: Any) -> tuple[str, ...]:
        named = (read(settings, test=bool(settings.test_path)).drives.logged >= 0).any()
        return tuple(name for name in super().yardsticks(settings) if named or name != "logged")

    @classmethod
    def announce(cls, settings: Any) -> str:
        lines = []
        for test in (False, True)[: 1 + bool(settings.test_path)]:
            drives, _, carrier, counts = read(settings, test=test)
            mended = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
            lines.append(
                f"{'To test on: ' * test}{len(drives.drive.unique()):,} {'made-up ' * (not settings.path)}drives"
                f"{' of users who are out together' * settings.shared}"
                f"{f' on carrier {carrier}' * bool(carrier)}: {drives.sizes()}."
                f"{f' Mended or left out: {mended}.' * bool(mended)}"
            )
        return "\n".join(lines)

    def source(self, run: int) -> Source:
        settings = self.settings
        drives, degrees, *_ = read(settings)
        if not settings.test_path:
            return Source(*fold(drives, settings.held_out, run, self.batch.seed), degrees, settings.noise_dbm)
        paths, test = [path.resolve() for path in self.input_files(settings)], read(settings, test=True)
        if twice := next((path for path, count in Counter(paths).items() if count > 1), None):
            raise InputError(f"env.test_path: {twice} is also in env.path. Keep the test drives apart.")
        if test.degrees != degrees and not any(side.position.isnan().all() for side in (drives, test.drives)):
            raise InputError("env.test_path: some logs are in degrees, and others in metres. Use one kind for all.")
        return Source(drives, test.drives, degrees or test.degrees, settings.noise_dbm)


PROBLEM = RecordedLogs
