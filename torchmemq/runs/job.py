"""One experiment with everything around it: its folder, checkpoints, W&B, the progress bar and the report."""

import logging
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import computing, find_device
from torchmemq.core.settings.base import merged
from torchmemq.core.settings.config import Config, configure
from torchmemq.core.settings.errors import InputError, Interrupted
from torchmemq.core.settings.migration import completed
from torchmemq.core.storage import files
from torchmemq.runs import folder as run_folder
from torchmemq.runs.cache import oracle_cache
from torchmemq.runs.checkpoints import Checkpoints, check_same
from torchmemq.runs.chunk import Chunk
from torchmemq.runs.console import ProgressBar
from torchmemq.runs.experiment import Listener, runs_per_chunk, train
from torchmemq.runs.interfaces import classes_of
from torchmemq.runs.interrupts import Signals, deferred_signals
from torchmemq.runs.result import Result
from torchmemq.runs.rows import Row, trial_of
from torchmemq.runs.tracking import Tracker, new_run


class _Recorder(Listener):
    def __init__(self, config: Config, folder: Path, tracker: Tracker, bar: ProgressBar, rows: list[Row]) -> None:
        self._folder, self._tracker, self._bar, self._checkpoints = folder, tracker, bar, Checkpoints(folder, config)
        self._rows = {(row["step"], *trial_of(row)): row for row in rows}
        self._interval, self._saved_at = config.trainer.checkpoint_seconds, time.monotonic()
        self.signals = Signals()

    def started(self, chunk: Chunk) -> None:
        self._checkpoints.load(chunk)

    def progressed(self, chunk: Chunk, done: float) -> None:
        self._bar.move_to(done)
        if self.signals or (self._interval is not None and time.monotonic() - self._saved_at >= self._interval):
            self._save(chunk)
            self.stop_if_asked()

    def evaluated(self, rows: list[Row]) -> None:
        self._tracker.log(rows)
        self._bar.show(rows)

    def finished(self, chunk: Chunk) -> None:
        if self._interval is not None and chunk.step:
            self._save(chunk)

    def _save(self, chunk: Chunk) -> None:
        self._checkpoints.save(chunk)
        self._rows |= {(row["step"], *trial_of(row)): row for row in chunk.rows}
        # While a finished run is extended, its old results stay together until the new ones replace them.
        if not (self._folder / files.SUMMARY).exists():
            run_folder.write_metrics(self._folder, [self._rows[key] for key in sorted(self._rows)])
        self._saved_at = time.monotonic()

    def stop_if_asked(self) -> None:
        if number := self.signals.stopping():
            raise Interrupted(f"Stopped and saved. Go on with resume={self._folder}", number)


def run_name(config: Config, overrides: Sequence[str]) -> str:
    """The algorithm, and the overrides that bear on the result."""
    routine = ("algo=", "wandb.", "hydra", "trainer.progress=", "trainer.threads=")
    return " ".join(
        [config.algo.name, *(override for override in overrides if not override.lstrip("+").startswith(routine))]
    )


def _execute(
    config: Config, folder: Path, record: dict[str, Any], rows: list[Row], cache: Path | None, *, alone: bool
) -> Result:
    name, failed = run_name(config, record["overrides"]), True
    if "wandb" not in record:
        record = record | {"wandb": new_run(config.wandb, name, record["group"], alone=alone)}
    record = record | {"finished": False}
    files.write_json(folder / files.CONFIG, record)
    tracker = Tracker(config.wandb, folder, name, record["group"], config, record=record)
    bar = ProgressBar(name, enabled=config.trainer.progress)
    recorder = _Recorder(config, folder, tracker, bar, rows)
    try:
        with deferred_signals() as recorder.signals, oracle_cache(cache):
            result = train(config, recorder, chunk_size=record["runs_per_chunk"])
            run_folder.write_result(folder, result)
            tracker.log_result(result)
            (folder / files.FAILURE).unlink(missing_ok=True)
            if config.trainer.report:
                from torchmemq.runs.report.run_report import write_run_report

                with computing(config.trainer):
                    tracker.log_figures(write_run_report(folder, result, name))
        failed = False
    finally:
        bar.close()
        tracker.finish(failed=failed)
    files.write_json(folder / files.CONFIG, record | {"finished": True})
    recorder.stop_if_asked()
    return result


@with_usual_defaults
def run(
    config: Config,
    folder: str | Path,
    *,
    sweep: str | Path | None = None,
    overrides: Sequence[str] = (),
    import_paths: Sequence[str] = (),
) -> Result:
    """Train as ``train.py`` does: write the run's folder, which must be new, and log to W&B.

    Args:
        sweep: the folder of the sweep that the run belongs to. It names the W&B group and holds the oracle's cache.
        overrides: the command line, which names the run.
        import_paths: where the user's own modules are, for ``resume``.
    """
    folder, sweep = Path(folder).expanduser(), sweep and Path(sweep).expanduser()
    chunk = runs_per_chunk(config, find_device(config.device))
    run_folder.check_unused(folder)
    with run_folder.claimed(folder):
        run_folder.check_unused(folder)
        record = run_folder.new_record(config, overrides, Path(sweep or folder).resolve().name, chunk, import_paths)
        return _execute(config, folder, record, [], Path(sweep) / "oracle_cache" if sweep else None, alone=not sweep)


def settings_to_resume(folder: Path, changes: Mapping[str, Any]) -> Config:
    """Refuses the changes that a run cannot take."""
    record = run_folder.read_record(folder)
    sys.path += [path for path in record["import_paths"] if path not in sys.path]
    stored = completed(record["settings"])
    wanted = merged(stored, changes)
    check_same(stored, wanted, folder / files.CONFIG)
    config = configure(**wanted)
    if config.trainer.steps < stored["trainer"]["steps"]:
        raise InputError(
            f"trainer.steps={config.trainer.steps}: the run has {stored['trainer']['steps']}. Give as many or more."
        )
    return config


@with_usual_defaults
def resume(folder: str | Path, **changes: Any) -> Result:
    """Go on from a run's checkpoints, in its folder. ``trainer={"steps": …}`` extends it, also once it has finished."""
    folder = Path(folder).expanduser()
    config, record = settings_to_resume(folder, changes), run_folder.read_record(folder)
    if "wandb" in record and config.wandb.group != record["settings"]["wandb"]["group"]:
        record["wandb"]["group"] = config.wandb.group or record["group"]
    run_folder.check_inputs(config, record)
    runs_per_chunk(config, find_device(config.device))
    with run_folder.claimed(folder):
        rows = Checkpoints(folder, config).stored_rows()
        if run_folder.is_finished(folder) and files.read_json(folder / files.SUMMARY).get("samples") and not rows:
            raise InputError(
                f"{folder}: the run has finished and kept no checkpoint, so it cannot go on. Start a new run."
            )
        model = classes_of(config)[0].cost_model(config.env)
        if record.get("model", "") != model:
            said = f"{folder}: its costs are now those of {model}, so it is trained anew."
            logging.getLogger("torchmemq").warning("%s The old results are in %s.", said, run_folder.set_aside(folder))
            record.pop("wandb", None)
            rows = []
        record |= {"settings": config.to_dict(), "model": model}
        return _execute(config, folder, record, rows, None, alone=False)
