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
from torchmemq.cli.job import failure_noted, job, print_result
from torchmemq.cli.sweeps import SWEEP
from torchmemq.core.storage import files


class SweepOutcome(Callback):
    """Says how to go on with a sweep, and ends it with its comparison and with a non-zero status if any job failed."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with suppress(OmegaConfBaseException):
            sweep = Path(config.hydra.sweep.dir)
            # Optuna's sweeper, unlike Hydra's own, does not store the plan.
            files.write_bytes(sweep / SWEEP, OmegaConf.to_yaml(config).encode())
            sweeps.begin(sweep)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        with plain_exits():
            sweeps.end(Path(config.hydra.sweep.dir))


def _launch(task: Callable[[DictConfig], Any], arguments: Sequence[str]) -> None:
    before, sys.argv[1:] = sys.argv[1:], arguments
    try:
        hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(task)()
    finally:
        sys.argv[1:] = before


def _run_the_rest(sweep: Path, begun: Mapping[Path, list[str]], arguments: Sequence[str]) -> None:
    """Launch the sweep again, here and one job at a time, and pass over the jobs that had ``begun``."""
    stored: Any = OmegaConf.to_container(OmegaConf.load(sweep / SWEEP))
    own, planned = stored["hydra"], (sweep / SWEEP).read_bytes()
    changes = parse_changes([argument for argument in arguments if argument not in own["overrides"]["task"]])
    is_search = "BasicSweeper" not in own["sweeper"]["_target_"]

    def unless_begun(composed: DictConfig) -> float | None:
        is_new = is_search or list(HydraConfig.get().overrides.task) not in begun.values()
        objective = job(composed, changes) if is_new else None
        with suppress(OSError):
            os.rmdir(HydraConfig.get().runtime.output_dir)
        return objective

    start = own["runtime"]["cwd"]
    try:
        with chdir(start if os.path.isdir(start) else "."):
            more = sweeps.rest_of_search(own["sweeper"], begun) if is_search else []
            if is_search and not more:
                return sweeps.end(sweep)
            _launch(unless_begun, sweeps.launched_again(own, sweep, more))
    finally:
        files.write_bytes(sweep / SWEEP, planned)


def _resume(folder: Path, arguments: Sequence[str]) -> None:
    """One run, or each job of a sweep. An argument that the run began with may be repeated."""
    from torchmemq.runs.folder import is_finished, read_record, runs_below
    from torchmemq.runs.job import resume

    allow_imports()
    sweeping, begun = (folder / SWEEP).exists(), {}
    if sweeping:
        sweeps.begin(folder := folder.resolve(), arguments)
    for own in runs_below(folder) if sweeping else [folder]:
        begun[own] = overrides = read_record(own)["overrides"]
        changes = parse_changes([argument for argument in arguments if argument not in overrides])
        if changes or not sweeping:
            print_result(resume(own, **changes), overrides, own)
        elif not is_finished(own):
            with failure_noted(own):
                print_result(resume(own), overrides, own)
    if sweeping:
        _run_the_rest(folder, begun, arguments)


def main() -> None:
    with plain_exits(), sweeps.stops():
        words = [word if word.startswith("resume=") else with_home(word) for word in sys.argv[1:]]
        arguments = get_args_parser().parse_args(words)
        if resumed := [own for own in arguments.overrides if own.startswith("resume=")]:
            folder = Path(os.path.expanduser(resumed[-1].removeprefix("resume=")))
            return _resume(folder, [own for own in arguments.overrides if own not in resumed])
        if not (arguments.config_path or arguments.config_name or arguments.help or arguments.shell_completion):
            first_job = check_arguments(arguments.overrides, arguments.config_dir, sweeping=arguments.multirun)
            if arguments.multirun and arguments.overrides:
                after = len(words) - words[::-1].index(arguments.overrides[-1])
                words[after:after] = sweeps.for_ray(first_job, arguments.config_dir)
        if not arguments.multirun:
            collect_seldom()
        _launch(job, words)
