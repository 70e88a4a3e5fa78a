"""``train.py`` and ``torchmemq train``: Hydra composes the settings, and each job runs them."""

import sys
import traceback
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchmemq.cli.composing import config_folder, to_config
from torchmemq.errors import InputError
from torchmemq.results.files import CONFIG, FAILURE, SUMMARY, read_json


def _run_job(composed: DictConfig, folder: Path, sweep: Path | None) -> None:
    config = to_config(composed)
    from torchmemq.job import run, run_name
    from torchmemq.results.console import aligned
    from torchmemq.results.rows import metrics_table

    overrides = list(HydraConfig.get().overrides.task)
    result = run(config, folder, group=(sweep or folder).name, overrides=overrides)
    heading = f"{run_name(config, overrides)}: {config.runs} runs of {result.rows[-1]['samples']:,} real steps"
    print(
        f"{heading}, {result.train_seconds:.1f} s of training\n{aligned(metrics_table(result.metrics))}\nSaved in {folder}"
    )


def job(composed: DictConfig) -> None:
    settings = HydraConfig.get()
    folder, sweeping = Path(settings.runtime.output_dir), settings.mode == RunMode.MULTIRUN
    try:
        _run_job(composed, folder, Path(settings.sweep.dir) if sweeping else None)
    except Exception as error:
        if not sweeping and not isinstance(error, InputError):
            raise
        message = str(error) if isinstance(error, InputError) else traceback.format_exc()
        print(message, file=sys.stderr)
        if not sweeping:
            sys.exit(2)
        (folder / FAILURE).write_text(message + "\n", encoding="utf-8")


class SweepOutcome(Callback):
    """Ends a sweep with its comparison report, and with a non-zero status if any job failed."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(OmegaConf.select(config, "hydra.sweep.dir"))
        if finished := next(folder.rglob(SUMMARY), None):
            from torchmemq.config import configure
            from torchmemq.results.comparison import write_comparison
            from torchmemq.results.tracking import log_report

            log_report(
                configure(**read_json(finished.with_name(CONFIG))["settings"]),
                folder,
                write_comparison([folder], folder),
            )
            print(f"The jobs are compared in {folder / 'comparison.html'}")
        if failures := sorted(folder.rglob(FAILURE)):
            jobs = ", ".join(str(path.parent.relative_to(folder)) for path in failures)
            sys.exit(f"Failed jobs of {folder}: {jobs}. See {FAILURE} in their folders; the other jobs are whole.")


def main() -> None:
    hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(job)()
