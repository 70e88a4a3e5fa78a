"""``train.py`` and ``torchmemq train``: Hydra composes the settings, and each job runs them."""

import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from torchmemq.cli.checking import check_arguments
from torchmemq.cli.composing import allow_imports, config_folder, parse_changes, to_config
from torchmemq.cli.exits import plain_exits
from torchmemq.settings import registry
from torchmemq.settings.errors import InputError
from torchmemq.storage import files

if TYPE_CHECKING:
    from torchmemq.results.result import Result


def _print_result(result: "Result", overrides: Sequence[str], folder: Path) -> None:
    from torchmemq.jobs.job import run_name
    from torchmemq.results.console import aligned
    from torchmemq.results.rows import metrics_table
    from torchmemq.results.verdict import headline_table

    work = f"{result.config.runs} runs of {result.rows[-1]['samples']:,} real steps, {result.train_seconds:.1f} s of training"
    parts = (
        f"{run_name(result.config, overrides)}: {work}",
        aligned(headline_table(result.config.algo.name, result.rows, result.yardsticks)),
        "\n".join(result.remarks()),
        aligned(metrics_table(result.metrics)),
        f"Saved in {folder}",
    )
    print("\n\n".join(filter(None, parts)))


def _run_job(composed: DictConfig, folder: Path, sweep: Path | None) -> None:
    settings = HydraConfig.get()
    paths = allow_imports(
        [source.path for source in settings.runtime.config_sources if source.provider == "command-line"]
    )
    config, overrides = to_config(composed), list(settings.overrides.task)
    from torchmemq.jobs.job import run

    if notice := registry.find("env", config.env.name).announce(config.env):
        print(notice, flush=True)
    _print_result(run(config, folder, sweep=sweep, overrides=overrides, import_paths=paths), overrides, folder)


def job(composed: DictConfig) -> None:
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    if settings.mode != RunMode.MULTIRUN:
        with plain_exits():
            try:
                return _run_job(composed, folder, None)
            finally:
                # Hydra has made the folder, and a refused run leaves it empty.
                with suppress(OSError):
                    folder.rmdir()
    try:
        _run_job(composed, folder, Path(settings.runtime.cwd, settings.sweep.dir))
    except Exception as error:
        message = str(error) if isinstance(error, InputError) else traceback.format_exc()
        print(message, file=sys.stderr)
        with suppress(InputError):
            files.write_bytes(folder / files.FAILURE, f"{message}\n".encode())


def _compare(sweep: Path) -> None:
    from torchmemq.results.comparison import write_comparison
    from torchmemq.results.tracking import log_report
    from torchmemq.settings.config import WandbSettings

    if finished := next(sweep.rglob(files.SUMMARY), None):
        wandb = WandbSettings(**files.read_json(finished.with_name(files.CONFIG))["settings"]["wandb"])
        log_report(wandb, sweep, write_comparison([sweep], sweep))
        print(f"The jobs are compared in {sweep / 'comparison.html'}")
    if failures := sorted(sweep.rglob(files.FAILURE)):
        jobs = ", ".join(str(path.parent.relative_to(sweep)) for path in failures)
        raise InputError(
            f"Failed jobs of {sweep}: {jobs}. See {files.FAILURE} in their folders; the other jobs are whole."
        )


class SweepOutcome(Callback):
    """Ends a sweep with its comparison report, and with a non-zero status if any job failed."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        with plain_exits():
            _compare(Path(config.hydra.sweep.dir))


def _resume(folder: Path, arguments: Sequence[str]) -> None:
    """One run, or each job of a sweep. An argument that the run began with may be repeated."""
    from torchmemq.jobs.job import resume
    from torchmemq.results.folder import read_record

    allow_imports()
    sweeping = (folder / "multirun.yaml").exists()
    for own in sorted(path.parent for path in folder.glob(f"*/{files.CONFIG}")) if sweeping else [folder]:
        overrides = read_record(own)["overrides"]
        changes = parse_changes([argument for argument in arguments if argument not in overrides])
        if changes or not (sweeping and (own / files.SUMMARY).exists()):
            _print_result(resume(own, **changes), overrides, own)
    if sweeping:
        _compare(folder)


def main() -> None:
    with plain_exits():
        arguments = get_args_parser().parse_args()
        if resumed := [own for own in arguments.overrides if own.startswith("resume=")]:
            folder = Path(resumed[-1].removeprefix("resume=")).expanduser()
            return _resume(folder, [own for own in arguments.overrides if own not in resumed])
        if not (arguments.config_path or arguments.config_name or arguments.help or arguments.shell_completion):
            check_arguments(arguments.overrides, arguments.config_dir, sweeping=arguments.multirun)
        hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(job)()
