"""``env=logs``: a user's own drive tests. Runs are the folds of a validation over whole drives."""

import functools
import logging
import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from pydantic import Field, model_validator
from torch import Tensor

from torchmemq.core.inputs.dialect import Dialect, FileSettings
from torchmemq.core.inputs.finding import Stamped, files_below, stamped
from torchmemq.core.inputs.names import name_of
from torchmemq.core.settings.base import FilePath
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.account import Account
from torchmemq.handover.logs.crowds import together
from torchmemq.handover.logs.headings import technology_of
from torchmemq.handover.logs.layers import Layer
from torchmemq.handover.logs.reading import Choices, read_logs, read_sample
from torchmemq.handover.logs.reports import log_files
from torchmemq.handover.logs.side_by_side import side_by_side
from torchmemq.handover.logs.sites import KnownSites, boxes_of
from torchmemq.handover.logs.steps import Stepping
from torchmemq.handover.problems.base import HandoverSettings, LogProblem
from torchmemq.handover.problems.harder_splits import area, later
from torchmemq.handover.problems.known import Known
from torchmemq.handover.splits import Source, fold, fold_count
from torchmemq.handover.standard import TODAY, Today


class LogSettings(HandoverSettings, FileSettings):
    name: str = "logs"
    path: FilePath | None = None
    test_path: FilePath | None = None
    split: Literal["folds", "later", "area"] = "folds"
    today: Today = Today()
    held_out: float = Field(0.25, gt=0, lt=1)
    frequency: int | float | str | None = None
    technology: str | None = None
    operator: int | str | None = None
    keep_apart: bool = True
    reuse_m: float | None = Field(5000.0, ge=10)
    step_s: float = Field(0.5, ge=0.001)
    silence_s: float | None = Field(None, gt=0)
    shortest_path_s: float = Field(20.0, ge=0)
    drive_s: float | None = Field(None, ge=10)
    noise_dbm: float = Field(-125.0, ge=-300, le=0)
    rsrp_unit: Literal["dbm", "dbm_unsigned", "mw", "w", "lte_index", "nr_index"] = "dbm"

    @model_validator(mode="after")
    def _check(self) -> "LogSettings":
        if self.test_path and not self.path:
            raise InputError("env.test_path: there are no drives to learn from. Give env.path too.")
        if self.split != "folds" and self.shared:
            raise InputError(f"env.split={self.split}: it does not go with env.coupling=load. Leave one out.")
        if self.today.given() and self.shared:
            raise InputError("env.today: it does not go with env.coupling=load. Leave one out.")
        if self.silence_s and self.silence_s > 10_000 * self.step_s:
            raise InputError(f"env.silence_s={self.silence_s:g}: it may last at most 10,000 steps. Lower it.")
        return self

    def choices(self, trained_on: Layer | None = None) -> Choices:
        stepping = Stepping(self.step_s, self.silence_s or 0.0, self.shortest_path_s, self.candidates, self.shared)
        technology, operator, carrier = (
            "" if value is None else name_of(value) for value in (self.technology, self.operator, self.frequency)
        )
        layer = trained_on or Layer(technology_of(technology) or technology, operator, carrier)
        is_test = trained_on is not None
        return Choices(
            Dialect.of(self), self.rsrp_unit, stepping, layer, self.keep_apart, self.reuse_m, is_test, self.drive_s
        )


class Reading(NamedTuple):
    drives: Drives
    degrees: bool
    carrier: str
    counts: Counter[str]


def warned(account: Account) -> Account:
    for warning in account.warnings():
        logging.getLogger("torchmemq").warning("Warning: %s", warning)
    return account


@functools.lru_cache(maxsize=2)
def _read(path: Path | None, files: Stamped, choices: Choices) -> Account:
    if not path:
        return read_sample(choices)
    paths = [file for file, *_ in files]
    account = read_logs(paths, choices, str(path))
    for other in sorted(set(files_below(path)) - set(paths)) if path.is_dir() else ():
        account.skipped[other.name] = "its name does not end as a log's does"
    return warned(account)


def account_at(path: Path | None, choices: Choices) -> Account:
    """It is read once, for as long as the files stay the same."""
    return _read(path, stamped(log_files(path) if path else []), choices)


def account_of(settings: LogSettings, *, test: bool = False) -> Account:
    """Of ``env.path``, or of ``env.test_path`` on the same layer."""
    if test:
        return account_at(settings.test_path, settings.choices(account_of(settings).layer))
    return account_at(settings.path, settings.choices())


def reading_of(account: Account, settings: LogSettings) -> Reading:
    drives = account.drives
    if settings.shared:
        drives = together(drives, 1 if settings.test_path else math.ceil(1 / settings.held_out))
    return Reading(drives, account.degrees, account.layer.carrier, account.counts)


def read(settings: LogSettings, *, test: bool = False) -> Reading:
    """The drives of ``env.path``, or those of ``env.test_path`` on the same carrier."""
    return reading_of(account_of(settings, test=test), settings)


def refuse_copies(test: Account, trained_on: Mapping[int, str]) -> None:
    """``trained_on`` has, by its digest, what a message calls each training drive."""
    for name, digest in test.digests.items():
        if digest in trained_on:
            raise InputError(
                f"{name} has the content of {trained_on[digest]}. Give only drives that are new to training."
            )


def _check_apart(training: Account, test: Account, settings: LogSettings) -> None:
    if twice := {path.resolve() for path in training.files} & {path.resolve() for path in test.files}:
        raise InputError(f"env.test_path: {min(twice)} is also in env.path. Keep the test drives apart.")
    has_positions = not any(side.drives.position.isnan().all() for side in (training, test))
    if test.degrees != training.degrees and has_positions:
        raise InputError("env.test_path: some logs are in degrees, and others in metres. Use one kind for all.")
    if settings.keep_apart:
        refuse_copies(test, {digest: f"{name} in env.path" for name, digest in training.digests.items()})
        tracks = [side.tracks for side in (training, test) if side.tracks]
        for (side, one), (other_side, other) in side_by_side(tracks):
            if side != other_side:
                raise InputError(
                    f"env.test_path: {other} was recorded side by side with {one} in env.path. "
                    "Keep them on one side, or set env.keep_apart=false."
                )


class RecordedLogs(LogProblem):
    Settings = LogSettings
    settings: LogSettings
    defaults: ClassVar[dict[str, Any]] = {
        "gamma": 0.99,
        "cousins": {"orders": [], "grids_m": [160, 110, 80, 55, 40, 28, 20], "shrink": 200, "passes": None},
        "trainer": {"steps": 2},
    }

    @classmethod
    def most_runs(cls, settings: Any) -> int:
        return 1 if settings.test_path else fold_count(settings.held_out)

    @classmethod
    def input_files(cls, settings: Any) -> list[Path]:
        sides = (False, True)[: 1 + bool(settings.test_path)]
        return [file for test in sides for file in account_of(settings, test=test).files]

    @classmethod
    def steps(cls, settings: Any) -> tuple[int, int]:
        whole = len(read(settings).drives)
        if settings.test_path:
            return whole, len(read(settings, test=True).drives)
        return round(whole * (1 - settings.held_out)), round(whole * settings.held_out)

    @classmethod
    def yardsticks(cls, settings: Any) -> tuple[str, ...]:
        named = (read(settings, test=bool(settings.test_path)).drives.logged >= 0).any()
        levels = ("a3_3gpp", "a3_cio", *[TODAY] * bool(settings.today.given())) * (not settings.shared)
        return tuple(name for name in (*super().yardsticks(settings), *levels) if named or name != "logged")

    @classmethod
    def yardstick_settings(cls, name: str, settings: Any) -> dict[str, Any]:
        return {"name": "a3_3gpp", **settings.today.whole()} if name == TODAY else {"name": name}

    @classmethod
    def announce(cls, settings: Any) -> str:
        lines = []
        for test in (False, True)[: 1 + bool(settings.test_path)]:
            account = account_of(settings, test=test)
            lines.append("To test on: " * test + account.short(reading_of(account, settings).drives))
        return "\n".join(lines)

    def split(self, drives: Drives, run: int, *, degrees: bool) -> Source:
        settings = self.settings
        if settings.split == "later":
            sides = later(drives, fold_count(settings.held_out), run)
        elif settings.split == "area":
            sides = area(drives, fold_count(settings.held_out), run, degrees=degrees)
        else:
            sides = fold(drives, settings.held_out, run, self.batch.seed)
        return Source(*sides, degrees, settings.noise_dbm)

    def source(self, run: int) -> Source:
        settings = self.settings
        drives, degrees, *_ = read(settings)
        if not settings.test_path:
            return self.split(drives, run, degrees=degrees)
        _check_apart(account_of(settings), account_of(settings, test=True), settings)
        test, test_degrees, *_ = read(settings, test=True)
        if settings.reuse_m:
            sites = KnownSites(drives.cell_names, boxes_of(drives, degrees=degrees), settings.reuse_m)
            test = sites.named(test, degrees=test_degrees)
        return Source(drives, test, degrees or test_degrees, settings.noise_dbm)

    def export(self, run: int) -> dict[str, Tensor]:
        split = self.splits[run]
        known = Known.of(account_of(self.settings), split.training, len(split.frame.cell_names))
        return super().export(run) | known.tensors()


PROBLEM = RecordedLogs
