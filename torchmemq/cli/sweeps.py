"""What a sweep needs around its jobs: a launch that suits Ray, a way to go on, and the comparison at its end."""

import os
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchmemq.cli.composing import load, loader
from torchmemq.cli.exits import say
from torchmemq.cli.plan import read_plan
from torchmemq.core.settings.errors import InputError, Interrupted
from torchmemq.core.storage import files
from torchmemq.runs.interrupts import stopping_signals

SWEEP = "multirun.yaml"
_under_way: list[tuple[Path, str]] = []
"""The folder of this process's sweep and the command that goes on with it, until it ends."""


def is_under_way() -> bool:
    return bool(_under_way)


def begin(sweep: Path, changes: Sequence[str] = ()) -> None:
    """The command is given at once, since a process that is killed cannot give it."""
    if not _under_way:
        program = "python train.py" if Path(sys.argv[0]).name == "train.py" else "torchmemq train"
        command = f"{program} {shlex.join([f'resume={sweep.absolute()}', *changes])}"
        _under_way.append((sweep.absolute(), command))
        say(f"If this sweep stops, go on with: {command}")


@contextmanager
def stops() -> Iterator[None]:
    """Whatever stops a sweep, the last line names the sweep, and not one of its jobs."""
    try:
        with stopping_signals():
            yield
    except (KeyboardInterrupt, SystemExit) as stop:
        if not (_under_way and (_under_way[0][0] / SWEEP).exists()):
            raise
        message = f"The sweep has stopped. Go on with: {_under_way[0][1]}"
        if isinstance(stop, KeyboardInterrupt):
            raise Interrupted(message, getattr(stop, "exit_status", 130) - 128) from None
        print(message, file=sys.stderr)
        raise
    finally:
        _under_way.clear()


def end(sweep: Path) -> None:
    from torchmemq.core.settings.config import WandbSettings
    from torchmemq.runs.dashboard import Table
    from torchmemq.runs.folder import is_finished, read_record, runs_below
    from torchmemq.runs.report import comparison
    from torchmemq.runs.tracking import log_report

    begun = runs_below(sweep)
    if finished := [folder for folder in begun if is_finished(folder)]:
        record, compared = read_record(finished[0]), comparison.compare([sweep], sweep)
        tables = {"comparison": Table(list(comparison.HEADER), compared.table)}
        log_report(WandbSettings(**record["settings"]["wandb"]), sweep, compared.pictures, tables, record.get("wandb"))
        say(*filter(None, [*compared.notes, f"The jobs are compared in {sweep / 'comparison.html'}"]), sep="\n")
    _under_way.clear()
    # On a full disk a job cannot even leave its message.
    failed = {path.parent for path in sweep.rglob(files.FAILURE)} | set(begun) - set(finished)
    never_begun = read_plan(sweep).not_begun(sweep, {folder: read_record(folder)["overrides"] for folder in begun})
    failed |= {sweep / job.folder for job in never_begun}
    if failed or not finished:
        jobs = ", ".join(sorted(os.path.relpath(folder, sweep) for folder in failed)) or "all"
        raise InputError(
            f"Failed jobs of {sweep}: {jobs}. See the messages above, or {files.FAILURE} in their folders; "
            "the other jobs are whole."
        )


def _folder_override(folder: Path) -> str:
    quoted = str(folder).replace("\\", "/").replace("'", "\\'")
    return f"hydra.sweep.dir='{quoted}'"


def for_ray(first_job: Sequence[str], user_folder: str | None) -> list[str]:
    """More overrides. A cluster's workers start in another folder, and it refuses the launcher's size of object store."""
    with loader(user_folder, first_job) as source:
        own: Any = OmegaConf.to_container(load(source, first_job).hydra)
    if not own["launcher"]["_target_"].endswith(".RayLauncher"):
        return []
    folder, init = own["sweep"]["dir"], own["launcher"]["ray"]["init"]
    more = [] if folder.startswith("${oc.env") else [_folder_override(Path(folder).absolute())]
    if (init.get("address") or os.environ.get("RAY_ADDRESS")) and "object_store_memory" not in init:
        more.append("+hydra.launcher.ray.init.object_store_memory=null")
    return more


def launched_again(hydra: Mapping[str, Any], sweep: Path, more: Sequence[str]) -> list[str]:
    """The arguments that launch a stored sweep in this process. ``hydra`` is that part of its plan."""
    replaced = ("hydra/launcher", "hydra.launcher", "hydra.sweep.dir", "hydra.mode")
    given = (*hydra["overrides"]["hydra"], *hydra["overrides"]["task"])
    words = [word for word in given if not word.lstrip("+").startswith(replaced)]
    sources = hydra["runtime"]["config_sources"]
    folders = [f"--config-dir={source['path']}" for source in sources if source["provider"] == "command-line"]
    name = f"--config-name={hydra['job']['config_name']}"
    return ["-m", name, *folders, *words, *more, "hydra/launcher=basic", _folder_override(sweep)]


def rest_of_search(sweeper: Mapping[str, Any], begun: Mapping[Path, list[str]]) -> list[str]:
    """The overrides for the trials that an Optuna study still lacks. It is first told of those that were stopped."""
    left = sweeper.get("n_trials", 0) - len(begun)
    if not (sweeper.get("storage") and sweeper.get("study_name")):
        if left:
            say("The search was not stored, so its other trials are not run. Set hydra.sweeper.storage and study_name.")
        return []
    import optuna

    study = optuna.load_study(sweeper["study_name"], sweeper["storage"])
    for trial in study.get_trials(states=(optuna.trial.TrialState.RUNNING,)):
        drawn = {f"{name}={value}" for name, value in trial.params.items()}
        folder = next((own for own, overrides in begun.items() if drawn <= set(overrides)), None)
        if folder and (folder / files.SUMMARY).exists():
            objective = files.read_json(folder / files.CONFIG)["settings"].get("objective") or "regret"
            study.tell(trial.number, files.read_json(folder / files.SUMMARY)["metrics"][objective]["mean"])
    if left <= 0:
        return []
    more = [f"hydra.sweeper.n_trials={left}", f"hydra.sweep.subdir=after_{len(begun)}_${{hydra.job.num}}"]
    seed = sweeper["sampler"].get("seed")
    # With its first seed, the sampler would draw the same trials again.
    return more if seed is None else [*more, f"hydra.sweeper.sampler.seed={seed + len(begun)}"]
