"""``torchmemq study``: runs the study's jobs, one to a core, and writes its page."""

from collections.abc import Sequence
from pathlib import Path

from joblib import Parallel, delayed
from tqdm import tqdm

from torchmemq.cli.composing import compose
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files
from torchmemq.qlearning.evaluation.belief_error import position_errors
from torchmemq.qlearning.study.plan import PRESETS, Form, jobs
from torchmemq.qlearning.study.report import write_study_report
from torchmemq.runs.folder import is_finished
from torchmemq.runs.job import resume, run
from torchmemq.runs.tracking import log_report

BELIEF_PATHS = 1000


def _run_job(config: Config, folder: Path, study: Path, overrides: Sequence[str]) -> str | None:
    try:
        if not (folder / files.CONFIG).exists():
            run(config, folder, sweep=study, overrides=overrides)
        elif files.read_json(folder / files.CONFIG)["settings"] != config.to_dict():
            raise InputError(f"{folder}: it holds a run with other settings. Choose another folder.")
        elif not is_finished(folder):
            resume(folder)
    except InputError as error:
        return str(error)
    return None


def run_study(form: Form, folder: Path, workers: int, overrides: Sequence[str]) -> list[list[str]]:
    """Jobs that ``folder`` already holds are not run again. Returns the table of claims."""
    planned, quiet = jobs(form), ("trainer.report=false", "trainer.progress=false", "trainer.checkpoint_seconds=null")
    configs = [compose(*job.overrides, *quiet, *overrides) for job in planned]
    work = (
        delayed(_run_job)(config, folder / job.folder, folder, job.overrides)
        for job, config in zip(planned, configs, strict=True)
    )
    done = Parallel(workers, batch_size=1, return_as="generator_unordered")(work)
    if failures := [failure for failure in tqdm(done, "study", len(planned), leave=False, disable=None) if failure]:
        raise InputError(f"{len(failures)} of {len(planned)} jobs failed, and the others are whole. {failures[0]}")
    errors = {part: position_errors(compose(*preset, *overrides), BELIEF_PATHS) for part, preset in PRESETS.items()}
    pictures, claims = write_study_report(folder, planned, errors)
    log_report(configs[0].wandb, folder, pictures)
    return claims
