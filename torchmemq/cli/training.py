"""``train.py`` and ``torchmemq train``: Hydra composes the settings, and each job runs them."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchmemq.cli.checking import check_arguments
from torchmemq.cli.composing import allow_imports, config_folder, parse_changes, with_home
from torchmemq.cli.exits import collect_seldom, plain_exits, say
from torchmemq.cli.job import job, print_result
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files

SWEEP = "multirun.yaml"


def _compare(sweep: Path) -> None:
    from torchmemq.core.settings.config import WandbSettings
    from torchmemq.runs.report.comparison import write_comparison
    from torchmemq.runs.tracking import log_report

    if finished := next(sweep.rglob(files.SUMMARY), None):
        wandb = WandbSettings(**files.read_json(finished.with_name(files.CONFIG))["settings"]["wandb"])
        log_report(wandb, sweep, write_comparison([sweep], sweep))
        say(f"The jobs are compared in {sweep / 'comparison.html'}")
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


def _launch(task: Callable[[DictConfig], Any], arguments: Sequence[str]) -> None:
    before, sys.argv[1:] = sys.argv[1:], arguments
    try:
        hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(task)()
    finally:
        sys.argv[1:] = before


def _run_the_rest(sweep: Path, begun: list[list[str]], arguments: Sequence[str]) -> None:
    """Launch the sweep again, here and one job at a time, and pass over the jobs that had ``begun``."""
    stored: Any = OmegaConf.to_container(OmegaConf.load(sweep / SWEEP))
    own, planned = stored["hydra"], (sweep / SWEEP).read_bytes()
    if "BasicSweeper" not in own["sweeper"]["_target_"]:
        say("The trials of a search that never began are not known, so they are not run.")
        return _compare(sweep)
    changes = parse_changes([argument for argument in arguments if argument not in own["overrides"]["task"]])

    def unless_begun(composed: DictConfig) -> None:
        if list(HydraConfig.get().overrides.task) not in begun:
            job(composed, changes)
        with suppress(OSError):
            os.rmdir(HydraConfig.get().runtime.output_dir)

    replaced = ("hydra/launcher", "hydra.launcher", "hydra.sweep.dir", "hydra.mode")
    words = [
        word
        for word in (*own["overrides"]["hydra"], *own["overrides"]["task"])
        if not word.lstrip("+").startswith(replaced)
    ]
    folders = [
        f"--config-dir={source['path']}"
        for source in own["runtime"]["config_sources"]
        if source["provider"] == "command-line"
    ]
    sweep, start = sweep.absolute(), own["runtime"]["cwd"]
    quoted = str(sweep).replace("\\", "/").replace("'", "\\'")
    try:
        with chdir(start if os.path.isdir(start) else "."):
            _launch(unless_begun, ["-m", *folders, *words, "hydra/launcher=basic", f"hydra.sweep.dir='{quoted}'"])
    finally:
        files.write_bytes(sweep / SWEEP, planned)


def _resume(folder: Path, arguments: Sequence[str]) -> None:
    """One run, or each job of a sweep. An argument that the run began with may be repeated."""
    from torchmemq.runs.folder import read_record
    from torchmemq.runs.job import resume

    allow_imports()
    sweeping, begun = (folder / SWEEP).exists(), []
    runs = (path.parent for path in folder.rglob(files.CONFIG) if "wandb" not in path.relative_to(folder).parts[1:])
    for own in sorted(runs) if sweeping else [folder]:
        begun.append(overrides := read_record(own)["overrides"])
        changes = parse_changes([argument for argument in arguments if argument not in overrides])
        if changes or not (sweeping and (own / files.SUMMARY).exists()):
            print_result(resume(own, **changes), overrides, own)
    if sweeping:
        _run_the_rest(folder, begun, arguments)


def main() -> None:
    with plain_exits():
        words = [word if word.startswith("resume=") else with_home(word) for word in sys.argv[1:]]
        arguments = get_args_parser().parse_args(words)
        if resumed := [own for own in arguments.overrides if own.startswith("resume=")]:
            folder = Path(os.path.expanduser(resumed[-1].removeprefix("resume=")))
            return _resume(folder, [own for own in arguments.overrides if own not in resumed])
        if not (arguments.config_path or arguments.config_name or arguments.help or arguments.shell_completion):
            check_arguments(arguments.overrides, arguments.config_dir, sweeping=arguments.multirun)
        if not arguments.multirun:
            collect_seldom()
        _launch(job, words)
