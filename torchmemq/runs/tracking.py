"""Weights & Biases, on a thread of its own: when it is slow or fails, training goes on."""

import atexit
import functools
import importlib
import logging
import os
import queue
import secrets
import shutil
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchmemq.core.settings.config import Config, WandbSettings
from torchmemq.runs import dashboard
from torchmemq.runs.identity import digest_of
from torchmemq.runs.interfaces import classes_of
from torchmemq.runs.result import Result
from torchmemq.runs.rows import Row, last_rows

PATIENCE_SECONDS = 60.0
"""How long the end of a job waits for W&B."""
_ENTRIES_PER_STEP, _LONGEST_NAME = 4, 128
_OWNER = "torchmemq-folder.txt"
"""In an offline log: the folder of the run that made it."""
_TAKEN_IDS: set[str] = set()
_log = logging.getLogger("torchmemq")


def _import_before_the_thread() -> None:
    """These imports change Python's warning filters, which all threads share and which Numba saves and restores."""
    for name in ("requests", "wandb"):
        # The thread tries again, and reports the cause.
        with suppress(Exception):
            importlib.import_module(name)


@functools.cache
def _spare_the_import_of_launch() -> None:
    """Keep ``wandb.init`` from importing W&B Launch, and with it W&B's whole public API, which takes most of a second.

    It does so to look for inputs that were staged through Launch. There can be none unless the user has imported that.
    """
    import wandb

    if look_for_inputs := getattr(wandb.Run, "_detect_and_apply_job_inputs", None):

        def look_if_imported(run: Any) -> None:
            if "wandb.sdk.launch" in sys.modules:
                look_for_inputs(run)

        setattr(wandb.Run, "_detect_and_apply_job_inputs", look_if_imported)  # noqa: B010


def _mode(setting: str) -> Any:
    """``auto`` follows W&B's own setting if that is not online, and else is online only for a user who is logged in."""
    import wandb

    if setting == "offline":
        return setting
    if setting == "auto" and (own := wandb.setup().settings.mode) != "online":
        return own
    if wandb.run is not None:
        # The user's own run is open, and login would now answer no.
        return "online" if setting == "online" or not (wandb.run.offline or wandb.run.disabled) else "offline"
    if wandb.login(prompt=False, verify=False):
        return "online"
    if setting == "online":
        _log.warning("wandb.mode=online: nobody is logged in, so this run is kept offline. Run `wandb login`.")
    return "offline"


def _tags(config: Config) -> list[str]:
    env = config.env.model_dump()
    size = f"{env['nt']}x{env['nb']}" if "nt" in env and "nb" in env else ""
    return [config.algo.name, config.env.name, size, env.get("coupling", "")]


def _given() -> dict[str, str]:
    return {name.removeprefix("WANDB_"): own for name, own in os.environ.items() if name.startswith("WANDB_") and own}


def new_run(settings: WandbSettings, name: str, group: str, *, alone: bool = False) -> dict[str, str]:
    """The ``id``, ``name`` and ``group`` of a job's W&B run, which it keeps when it is resumed.

    Only a job that is ``alone`` takes the id and the name that W&B's variables give.
    """
    given, users_run = _given(), getattr(sys.modules.get("wandb"), "run", None)
    run_id = given.get("RUN_ID") if alone else None
    if run_id is None or run_id in _TAKEN_IDS | {getattr(users_run, "id", "")}:
        run_id = secrets.token_hex(4)
    _TAKEN_IDS.add(run_id)
    name = given.get("NAME", name) if alone else name
    return {"id": run_id, "name": name, "group": settings.group or given.get("RUN_GROUP", group)}


def _shortened(name: str) -> str:
    """W&B's server refuses a longer group."""
    digest = digest_of(name)
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - len(digest) - 1]}-{digest}"


class Tracker:
    """One W&B run: that of an experiment's ``config``, or else one that holds a report.

    A job that is resumed logs its whole curve again, under the same id and at the same steps of W&B. Online, W&B passes
    over the steps that it has. Offline, the new log takes the place of the old one.
    """

    def __init__(
        self,
        settings: WandbSettings,
        folder: Path,
        name: str,
        group: str,
        config: Config | None = None,
        *,
        alone: bool = False,
        record: Mapping[str, Any] | None = None,
    ) -> None:
        """``record`` is the content of ``config.json``. What ``new_run`` gave may be in it, as ``wandb``."""
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._run: Any = None
        self._config, self._next_step, self._outdated = config, 0, list[Path]()
        self._folder, self._has_warned = folder.resolve(), False
        self._given_up = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._enabled = (os.environ.get("WANDB_MODE") if settings.mode == "auto" else settings.mode) != "disabled"
        if self._enabled:
            known_as = (record or {}).get("wandb") or new_run(settings, name, group, alone=alone)
            described = config and (dashboard.config_of(record) if record else config.to_dict())
            # W&B's service has a working folder of its own.
            logs = Path(_given().get("DIR", folder), "wandb").absolute()
            self._tasks.put(lambda: self._start(settings, logs, known_as, described))
            _import_before_the_thread()
            self._thread.start()

    def _work(self) -> None:
        """A task that fails does not keep the others from being done, unless it is the start."""
        while (task := self._tasks.get()) and not self._given_up.is_set():
            try:
                task()
            except Exception as error:
                if not self._has_warned:
                    cause = " ".join(str(error).split())
                    _log.warning("W&B failed (%s). Training goes on; the local files are the record.", cause)
                self._has_warned = True
                if self._run is None:
                    return

    def _is_own(self, log: Path) -> bool:
        """Another run may have had the same id in the same ``WANDB_DIR``."""
        is_marked = (log / _OWNER).exists() and (log / _OWNER).read_bytes() == os.fsencode(self._folder)
        return is_marked or log.resolve().is_relative_to(self._folder)

    def _start(self, settings: WandbSettings, logs: Path, known_as: Mapping[str, Any], described: Any) -> None:
        import wandb

        # To ask whether a table is a data frame, W&B would import pandas on this thread. It can tell by the name too.
        wandb.util.pd_available = "pandas" in sys.modules
        _spare_the_import_of_launch()
        # System statistics would compete with training for the cores.
        quiet = wandb.Settings(
            silent=True,
            console="off",
            x_disable_stats=True,
            x_disable_meta=True,
            init_timeout=PATIENCE_SECONDS / 2,
            finish_timeout=PATIENCE_SECONDS / 2,
            finish_timeout_raises=True,
        )
        given, config, mode = _given(), self._config, _mode(settings.mode)
        tags = (*(_tags(config) if config else ["report"]), *settings.tags, *given.get("TAGS", "").split(","))
        is_default_project = settings.project == WandbSettings().project
        same_id = (own.parent for own in logs.glob("offline-run-*/*.wandb") if own.stem == f"run-{known_as['id']}")
        self._outdated = list(filter(self._is_own, same_id))
        self._run = wandb.init(
            id=known_as["id"],
            name=_shortened(known_as["name"]),
            group=_shortened(known_as["group"]),
            project=given.get("PROJECT", settings.project) if is_default_project else settings.project,
            entity=settings.entity,
            dir=logs.parent,
            job_type=given.get("JOB_TYPE", "train") if config else "report",
            tags=[tag[:64] for tag in dict.fromkeys(tags) if tag],
            config=described,
            mode=mode,
            resume="allow" if mode == "online" and "RESUME" not in given else None,
            allow_val_change=True,
            reinit="create_new",
            settings=quiet,
        )
        if self._run.offline:
            Path(self._run.dir).with_name(_OWNER).write_bytes(os.fsencode(self._folder))
        self._run.define_metric("samples")
        self._run.define_metric("*", step_metric="samples")

    def _send(
        self, make: Callable[[], dict[str, Any]], tables: Callable[[], Mapping[str, dashboard.Table]] = dict
    ) -> None:
        """One entry of the history. Each step of training has a few steps of W&B to itself."""
        step, self._next_step = self._next_step, self._next_step + 1
        self._tasks.put(lambda: self._write(make(), tables(), step))

    def _write(self, entry: dict[str, Any], tables: Mapping[str, dashboard.Table], step: int) -> None:
        """W&B stages a table's artifact outside the run's folder. Offline, or if that fails, a table is a plain file."""
        log = functools.partial(self._run.log, step=step if self._config else None, commit=True)
        if tables and not self._run.offline:
            with suppress(OSError):
                return log(entry | {name: _table(table) for name, table in tables.items()})
        plain = {name: _table(table) for name, table in tables.items()}
        for name, table in plain.items():
            table.bind_to_run(self._run, name, step)
        return log(entry | plain)

    def log(self, rows: list[Row]) -> None:
        """The measures of all runs at one step."""
        self._next_step = _ENTRIES_PER_STEP * rows[0]["step"]
        self._send(lambda: dashboard.point_of(rows))

    def log_result(self, result: Result) -> None:
        """The yardsticks as level lines from 0 samples to the last, the table of runs or drives, and the savings.

        A run that does not learn is a level line itself, as long as a learner's curve.
        """
        last = last_rows(result.rows)
        end = last[0]["samples"] or classes_of(result.config)[0].sample_budget(result.config)
        levels = functools.cache(lambda: dashboard.levels_of(result))
        own = (lambda: {}) if last[0]["step"] else (lambda: dashboard.point_of(last))
        self._send(lambda: levels() | {"samples": 0})
        self._send(lambda: own() | levels() | {"samples": end}, lambda: {"units": dashboard.units_of(result)})
        self._tasks.put(lambda: self._run.summary.update(dashboard.standing_of(result) | dashboard.parts_of(result)))

    def log_figures(self, paths: list[Path], tables: Mapping[str, dashboard.Table] | None = None) -> None:
        def entry() -> dict[str, Any]:
            import wandb

            return {f"figures/{path.stem}": wandb.Image(str(path)) for path in paths}

        self._send(entry, lambda: tables or {})

    def _close(self, *, failed: bool) -> None:
        is_offline, own_folder = self._run.offline, Path(self._run.dir).parent
        try:
            self._run.finish(exit_code=int(failed))
        except TimeoutError:
            _log.warning("W&B's upload did not end, and the local files are the record. Run: wandb sync %s", own_folder)
        for folder in self._outdated if is_offline else ():
            if folder.name != own_folder.name:
                shutil.rmtree(folder, ignore_errors=True)

    def finish(self, *, failed: bool) -> None:
        if not self._enabled:
            return
        self._tasks.put(lambda: self._close(failed=failed))
        self._tasks.put(None)
        self._thread.join(PATIENCE_SECONDS)
        if self._thread.is_alive():
            _log.warning("W&B did not answer within %.0f s. The local files are the record.", PATIENCE_SECONDS)
            self._given_up.set()
            # Python aborts if it exits while this thread runs native code. So the call under way gets its time to end.
            atexit.register(self._thread.join, PATIENCE_SECONDS)


def _table(table: dashboard.Table) -> Any:
    import wandb

    return wandb.Table(columns=list(table.header), data=table.rows[: dashboard.MOST_TABLE_ROWS])


def log_report(
    settings: WandbSettings,
    folder: Path,
    pictures: list[Path],
    tables: Mapping[str, dashboard.Table] | None = None,
    of_a_job: Mapping[str, str] | None = None,
) -> None:
    """The figures of a sweep or a study, as one more run of its group. With ``of_a_job`` it is the same run each time."""
    known_as = of_a_job and {**of_a_job, "id": digest_of(of_a_job["id"]), "name": "comparison"}
    tracker = Tracker(settings, folder, "comparison", folder.resolve().name, record={"wandb": known_as})
    tracker.log_figures(pictures, tables)
    tracker.finish(failed=False)
