"""What Hydra calls for each job. A job that finds its own run in its folder, as after a requeue, goes on with it."""

import math
import os
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchmemq.cli.composing import allow_imports, resolved, users_folders
from torchmemq.cli.exits import plain_exits, say
from torchmemq.cli.overruled import overruled
from torchmemq.cli.plan import Job, Plan
from torchmemq.core.settings import registry
from torchmemq.core.settings.base import merged, suggestion
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files

if TYPE_CHECKING:
    from torchmemq.core.settings.config import Config
    from torchmemq.runs.result import Result


def print_parts(config: "Config") -> None:
    from torchmemq.runs.cousin_verdict import about_orders
    from torchmemq.runs.interfaces import parts_of

    if parts := parts_of(config):
        remarks = about_orders(config.cousins.orders) if config.cousins.weighting == "evidence" else []
        say(*parts, *remarks, "", sep="\n")


def print_result(result: "Result", overrides: Sequence[str], folder: Path) -> None:
    from torchmemq.runs.console import aligned
    from torchmemq.runs.job import run_name
    from torchmemq.runs.rows import metrics_table
    from torchmemq.runs.verdict import headline_table

    parts: tuple[Any, ...] = (
        result.findings.answer and result.findings.answer.text(),
        f"{run_name(result.config, overrides)}: {result.work()}",
        aligned(headline_table(result.config.algo.name, result.rows, result.yardsticks)),
        "\n".join(result.remarks()),
        result.config.trainer.all_measures and aligned(metrics_table(result.metrics)),
        f"Saved in {folder}",
    )
    say("\n\n".join(filter(None, parts)))


def _direction() -> str | None:
    """Of a sweeper that searches."""
    sweeper = HydraConfig.get().sweeper
    return str(sweeper.direction).rpartition(".")[2] if "direction" in sweeper else None


def _check_direction(config: "Config") -> None:
    from torchmemq.runs.rows import GAINS

    name = config.objective or "regret"
    wanted = "maximize" if name in GAINS else "minimize"
    if name != "start_value" and _direction() not in (None, wanted):
        raise InputError(f"objective={name}: the search would make it worse. Set hydra.sweeper.direction={wanted}.")


def _objective(config: "Config", folder: Path) -> float | None:
    means = {name: own["mean"] for name, own in files.read_json(folder / files.SUMMARY)["metrics"].items()}
    name, known = config.objective or "regret", [name for name, mean in means.items() if mean is not None]
    if name not in known and (config.objective or _direction()):
        raise InputError(f"objective={name}: the run is whole, but has no such measure. {suggestion(name, known)}")
    return means.get(name)


def _run_job(composed: DictConfig, folder: Path, sweep: Path | None, changes: Mapping[str, Any]) -> float | None:
    settings: Any = HydraConfig.get()
    with chdir(settings.runtime.cwd):
        paths, config = allow_imports(users_folders(settings)), _configured(resolved(composed), changes)
    _check_direction(config)
    for line in overruled(composed, settings):
        say(line)
    _run(config, folder, sweep, list(settings.overrides.task), paths)
    return _objective(config, folder)


def run_planned(job: Job, plan: Plan, sweep: Path) -> None:
    with failure_noted(sweep / job.folder):
        if job.settings is None:
            raise InputError(job.error)
        with chdir(plan.started_in if os.path.isdir(plan.started_in) else "."):
            paths, config = allow_imports(plan.config_folders), _configured(job.settings, plan.changes)
        _run(config, sweep / job.folder, sweep, job.overrides, paths)


def _configured(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> "Config":
    from torchmemq.core.settings.config import configure

    config = configure(**settings)
    return configure(**merged(config.to_dict(), changes)) if changes else config


def _run(config: "Config", folder: Path, sweep: Path | None, overrides: list[str], paths: list[str]) -> None:
    from torchmemq.runs.folder import is_finished
    from torchmemq.runs.job import run

    if notice := registry.find("env", config.env.name).announce(config.env):
        say(notice)
    again = (sweep or os.environ.get("SLURM_RESTART_COUNT", "0") != "0") and (folder / files.CONFIG).exists()
    if not (again and files.read_json(folder / files.CONFIG).get("settings") == config.to_dict()):
        print_parts(config)
        print_result(run(config, folder, sweep=sweep, overrides=overrides, import_paths=paths), overrides, folder)
    elif not is_finished(folder):
        go_on(folder, overrides, {})


def go_on(folder: Path, overrides: Sequence[str], changes: Mapping[str, Any]) -> None:
    """Resume a run, and print what a new run would."""
    from torchmemq.runs.job import resume, settings_to_resume

    print_parts(settings_to_resume(folder, changes))
    print_result(resume(folder, **changes), overrides, folder)


@contextmanager
def failure_noted(folder: Path) -> Iterator[None]:
    """A job that fails leaves its message in its folder, and the sweep goes on."""
    try:
        yield
    except Exception as error:
        message = str(error) if isinstance(error, InputError) else traceback.format_exc()
        print(message, file=sys.stderr)
        with suppress(InputError):
            files.write_bytes(folder / files.FAILURE, f"{message}\n".encode())


def job(composed: DictConfig, changes: Mapping[str, Any] | None = None) -> float | None:
    """Returns the objective. A job of a sweep that fails gives the worst one."""
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    if settings.mode != RunMode.MULTIRUN:
        with plain_exits():
            try:
                return _run_job(composed, folder, None, {})
            finally:
                # Hydra has made the folder, and a refused run leaves it empty.
                with suppress(OSError):
                    folder.rmdir()
    with failure_noted(folder):
        return _run_job(composed, folder, Path(settings.runtime.cwd, settings.sweep.dir), changes or {})
    return -math.inf if _direction() == "maximize" else math.inf
