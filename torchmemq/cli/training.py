"""``train.py`` and ``torchmemq train``: Hydra composes the settings, and each job runs them."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmemq.cli import sweeps
from torchmemq.cli.checking import check_arguments
from torchmemq.cli.composing import allow_imports, config_folder, parse_changes, with_home
from torchmemq.cli.exits import collect_seldom, plain_exits
from torchmemq.cli.job import failure_noted, go_on, job, run_planned
from torchmemq.cli.plan import is_search, planned, read_plan
from torchmemq.cli.search_path import searching
from torchmemq.cli.sweeps import SWEEP
from torchmemq.core.settings.base import merged
from torchmemq.core.storage import files


class SweepOutcome(Callback):
    """Says how to go on with a sweep, and ends it with its comparison and with a non-zero status if any job failed."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with plain_exits(), suppress(OmegaConfBaseException):
            sweep = Path(config.hydra.sweep.dir)
            # Optuna's sweeper, unlike Hydra's own, does not store the plan.
            files.write_bytes(sweep / SWEEP, OmegaConf.to_yaml(config).encode())
            if not sweeps.is_under_way():
                planned(config).write(sweep)
            sweeps.begin(sweep)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        with plain_exits():
            sweeps.end(Path(config.hydra.sweep.dir))


def _launch(task: Callable[[DictConfig], Any], arguments: Sequence[str]) -> None:
    before, sys.argv[1:] = sys.argv[1:], arguments
    try:
        with searching(get_args_parser().parse_args(arguments).config_dir, arguments):
            hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(task)()
    finally:
        sys.argv[1:] = before


def _launch_the_rest(sweep: Path, begun: Mapping[Path, list[str]], changes: Mapping[str, Any]) -> None:
    """Launch a sweep that has no planned jobs again, here and one at a time, and pass over those that had ``begun``."""
    stored: Any = OmegaConf.to_container(OmegaConf.load(sweep / SWEEP))
    own, as_started = stored["hydra"], (sweep / SWEEP).read_bytes()
    searches = is_search(own["sweeper"])

    def unless_begun(composed: DictConfig) -> float | None:
        is_new = searches or list(HydraConfig.get().overrides.task) not in begun.values()
        objective = job(composed, changes) if is_new else None
        with suppress(OSError):
            os.rmdir(HydraConfig.get().runtime.output_dir)
        return objective

    start = own["runtime"]["cwd"]
    try:
        with chdir(start if os.path.isdir(start) else "."):
            more = sweeps.rest_of_search(own["sweeper"], begun) if searches else []
            if searches and not more:
                return sweeps.end(sweep)
            _launch(unless_begun, sweeps.launched_again(own, sweep, more))
    finally:
        files.write_bytes(sweep / SWEEP, as_started)


def _resume_run(folder: Path, arguments: Sequence[str]) -> None:
    """An argument that the run began with may be repeated."""
    from torchmemq.runs.folder import read_record

    overrides = read_record(folder)["overrides"]
    changes = parse_changes([argument for argument in arguments if argument not in overrides])
    go_on(folder, overrides, changes)


def _resume_sweep(sweep: Path, arguments: Sequence[str]) -> None:
    """The changes are stored first, so that they outlast another stop."""
    from torchmemq.runs.folder import is_finished, read_record, runs_below
    from torchmemq.runs.job import settings_to_resume

    sweeps.begin(sweep, arguments)
    plan, begun = read_plan(sweep), {folder: read_record(folder)["overrides"] for folder in runs_below(sweep)}
    launch: Any = OmegaConf.to_container(OmegaConf.load(sweep / SWEEP))
    repeated = set(launch["hydra"]["overrides"]["task"])
    if changes := parse_changes([argument for argument in arguments if argument not in repeated]):
        for folder in begun:
            settings_to_resume(folder, changes)
        plan = plan._replace(changes=merged(plan.changes, changes))
        if begun:
            plan.write(sweep)
    for folder, overrides in begun.items():
        with failure_noted(folder):
            stored = read_record(folder)["settings"]
            if merged(stored, plan.changes) != stored or not is_finished(folder):
                go_on(folder, overrides, plan.changes)
    if plan.jobs is None:
        return _launch_the_rest(sweep, begun, plan.changes)
    for left in plan.not_begun(sweep, begun):
        run_planned(left, plan, sweep)
    sweeps.end(sweep)


def main() -> None:
    with plain_exits(), sweeps.stops():
        words = [word if word.startswith("resume=") else with_home(word) for word in sys.argv[1:]]
        arguments = get_args_parser().parse_intermixed_args(words)
        # Hydra itself takes the settings only in one stretch.
        overrides, flags = arguments.overrides, [word for word in words if word not in arguments.overrides]
        if resumed := [own for own in overrides if own.startswith("resume=")]:
            folder = Path(os.path.expanduser(resumed[-1].removeprefix("resume=")))
            changes = [own for own in overrides if own not in resumed]
            allow_imports()
            return (
                _resume_sweep(folder.resolve(), changes) if (folder / SWEEP).exists() else _resume_run(folder, changes)
            )
        if not (arguments.config_path or arguments.config_name or arguments.help or arguments.shell_completion):
            first_job = check_arguments(overrides, arguments.config_dir, sweeping=arguments.multirun)
            if arguments.multirun and overrides:
                overrides = [*overrides, *sweeps.for_ray(first_job, arguments.config_dir)]
        if not arguments.multirun:
            collect_seldom()
        _launch(job, words if arguments.shell_completion else [*overrides, *flags])
