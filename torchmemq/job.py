"""One experiment with everything around it: its folder, W&B, the progress bar and the report."""

from collections.abc import Sequence
from pathlib import Path

from torchmemq.config import Config
from torchmemq.resources import computing, find_device, runs_per_chunk
from torchmemq.results import folder as run_folder
from torchmemq.results.console import ProgressBar
from torchmemq.results.result import Result
from torchmemq.results.rows import Row
from torchmemq.results.tracking import Tracker
from torchmemq.trainer import Listener, train


class _Recorder(Listener):
    def __init__(self, tracker: Tracker, bar: ProgressBar) -> None:
        self._tracker, self._bar = tracker, bar

    def progressed(self, done: float) -> None:
        self._bar.move_to(done)

    def evaluated(self, rows: list[Row]) -> None:
        self._tracker.log(rows)
        self._bar.show(rows)


def run_name(config: Config, overrides: Sequence[str]) -> str:
    """The algorithm, and the overrides that bear on the result."""
    routine = ("algo=", "wandb.", "hydra", "trainer.progress=", "trainer.threads=")
    return " ".join(
        [config.algo.name, *(override for override in overrides if not override.lstrip("+").startswith(routine))]
    )


def run(config: Config, folder: str | Path, *, group: str | None = None, overrides: Sequence[str] = ()) -> Result:
    """Train as ``train.py`` does: write the run folder, and log to W&B in ``group`` (by default the folder's name)."""
    folder, name = Path(folder), run_name(config, overrides)
    runs_per_chunk(config, find_device(config.device))
    run_folder.begin(folder, config, overrides)
    tracker, bar = (
        Tracker(config, folder, name, group or folder.name),
        ProgressBar(name, enabled=config.trainer.progress),
    )
    failed = True
    try:
        result = train(config, _Recorder(tracker, bar))
        run_folder.write_result(folder, result)
        if config.trainer.report:
            from torchmemq.results.run_report import write_run_report

            with computing(config):
                tracker.log_figures(write_run_report(folder, result, name))
        failed = False
    finally:
        bar.close()
        tracker.finish(failed=failed)
    return result
