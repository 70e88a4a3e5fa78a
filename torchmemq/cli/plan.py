"""A sweep's plan: the resolved settings of all its jobs, as they were when it started."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, open_dict
from omegaconf.errors import OmegaConfBaseException

from torchmemq.cli.composing import one_line, resolved, users_folders
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.migration import with_our_parts
from torchmemq.core.storage import files

PLAN = "plan.json"
_HAS_PAPERS_DEFAULTS = "has_papers_defaults"
"""A plan that lacks this key left its jobs' parts to the defaults of an earlier release."""


class Job(NamedTuple):
    folder: str
    """Within the sweep's."""
    overrides: list[str]
    settings: dict[str, Any] | None
    error: str = ""
    """Why there are no settings."""


class Plan(NamedTuple):
    jobs: list[Job] | None = None
    """``None`` for a search, and for a sweep of a release that stored none."""
    started_in: str = "."
    config_folders: list[str] = []  # noqa: RUF012 - never changed
    changes: dict[str, Any] = {}  # noqa: RUF012 - never changed
    """Those of all its resumes, such as more steps."""

    def write(self, sweep: Path) -> None:
        jobs = None if self.jobs is None else [job._asdict() for job in self.jobs]
        files.write_json(sweep / PLAN, self._asdict() | {"jobs": jobs, _HAS_PAPERS_DEFAULTS: True})

    def not_begun(self, sweep: Path, begun: Mapping[Path, list[str]]) -> list[Job]:
        """Each with a folder that is free. Under ``shuffle``, Hydra numbers the jobs otherwise than the plan does."""
        known, left = Counter(map(tuple, begun.values())), []
        for job in self.jobs or ():
            known[tuple(job.overrides)] -= 1
            left += [job] * (known[tuple(job.overrides)] < 0)
        wanted = {job.folder for job in left}
        spare = (job.folder for job in self.jobs or () if job.folder not in wanted and sweep / job.folder not in begun)
        return [job._replace(folder=next(spare, job.folder)) if sweep / job.folder in begun else job for job in left]


def read_plan(sweep: Path) -> Plan:
    if not (sweep / PLAN).exists():
        return Plan()
    stored = files.read_json(sweep / PLAN)
    try:
        plan = Plan._make(stored[name] for name in Plan._fields)
        jobs = stored["jobs"] and [Job(**job) for job in stored["jobs"]]
        if jobs and not stored.get(_HAS_PAPERS_DEFAULTS):
            jobs = [job._replace(settings=job.settings and with_our_parts(job.settings)) for job in jobs]
        return plan._replace(jobs=jobs)
    except (KeyError, TypeError) as error:
        raise files.unreadable(sweep / PLAN, error) from None


def is_search(sweeper: Mapping[Any, Any]) -> bool:
    return "BasicSweeper" not in sweeper["_target_"]


def _job(config: DictConfig, number: int, overrides: list[str]) -> Job:
    folder, before = str(number), HydraConfig.instance().cfg
    try:
        composed = GlobalHydra.instance().config_loader().load_sweep_config(config, overrides)
        with open_dict(composed):
            composed.hydra.job.id = composed.hydra.job.num = number
        HydraConfig.instance().set_config(composed)
        folder = str(composed.hydra.sweep.subdir)
        return Job(folder, list(composed.hydra.overrides.task), resolved(composed))
    except (InputError, HydraException, OmegaConfBaseException) as error:
        return Job(folder, overrides, None, one_line(error))
    finally:
        HydraConfig.instance().cfg = before


def planned(config: DictConfig) -> Plan:
    """From the settings that Hydra hands to its sweeper."""
    plan = Plan(None, config.hydra.runtime.cwd, users_folders(config.hydra))
    if is_search(config.hydra.sweeper):
        return plan
    arguments = [f"{name}={values}" for name, values in (config.hydra.sweeper.params or {}).items()]
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    (jobs,) = BasicSweeper.split_arguments(parser.parse_overrides([*arguments, *config.hydra.overrides.task]), None)
    return plan._replace(jobs=[_job(config, number, overrides) for number, overrides in enumerate(jobs)])
