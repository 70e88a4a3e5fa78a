"""What an experiment asks of a problem and of an algorithm, in either job."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import Enum
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings import registry
from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.stateful import Stateful

Grid = dict[str, Sequence[Any]]
Tuned = Mapping[str, Mapping[str, Any]]


class Need(Enum):
    """An algorithm runs on the problems that offer all that it needs."""

    ACTING = "a problem to act in"
    SEVERAL_AGENTS = "several agents"
    ALIKE_AGENTS = "agents that face the same problem"
    NETWORK = "a wireless network"
    NEIGHBOURS = "stations and signal strengths"
    OPTIMUM = "an oracle or a known model"
    LOGS = "logs, as env=logs and env=cellular have"
    LOAD = "users who share the cells, as env.coupling=load gives"
    ALONE = "users who are served alone, without env.coupling=load"
    SERVING = "logs that say which cell served, in a column serving"


class Part(NamedTuple):
    """One part of an algorithm, as a run names it in its first lines."""

    role: str
    name: str
    origin: str
    """Whose it is, such as "the paper's" or "ours"."""
    description: str

    def __str__(self) -> str:
        return f"{self.role}: {self.name} ({self.origin}). {self.description}".strip()


class Problem(Stateful, ABC):
    """A choice of ``env=``, for one batch of runs."""

    job: ClassVar[str]
    """The package whose algorithms are for it."""
    Settings: ClassVar[type[Named]] = Named
    learning: ClassVar[dict[str, Any]] = {}
    """Defaults for the ``learning`` settings that suit this kind of problem."""
    defaults: ClassVar[dict[str, Any]] = {}
    """Defaults for other settings, as ``configure`` takes them. The problem's YAML file has the same."""
    evaluator: ClassVar[Any]
    """``(env, Scoring) -> Evaluator``. This and the next two may be given as ``module:name``."""
    pictures: ClassVar[Any] = None
    """``(Result) -> list[Section]``, for a run's report."""
    findings: ClassVar[Any] = None
    """``(Result, evidence) -> Findings``, from what the evaluators of all runs gave as their ``evidence``."""
    more_files: ClassVar[Any] = None
    """``(folder, Result)``, which writes what else a run's folder should hold."""
    how_to_shrink: ClassVar[str]
    """The advice when a run does not fit in memory."""

    def __init__(self, settings: Any, batch: Batch) -> None:
        self.settings, self.batch = settings, batch

    @classmethod
    @abstractmethod
    def offers(cls, need: Need, settings: Any) -> bool: ...

    @classmethod
    @abstractmethod
    def memory(cls, config: Config, algorithm: Any) -> tuple[int, str]:
        """Roughly the bytes that one run takes in all, and its size in words."""

    @classmethod
    @abstractmethod
    def yardsticks(cls, settings: Any) -> tuple[str, ...]:
        """The simple algorithms that every result on this problem is set beside."""

    @abstractmethod
    def export(self, run: int) -> dict[str, Tensor]:
        """What a stored policy needs to know of one run's problem."""

    @classmethod
    def yardstick_settings(cls, name: str, settings: Any) -> dict[str, Any]:
        """The ``algo`` settings of one of the ``yardsticks``."""
        return {"name": name}

    @classmethod
    def regime(cls, settings: Any) -> str:
        """Which of an algorithm's ``tuned`` defaults apply, if any."""
        return ""

    @classmethod
    def most_runs(cls, settings: Any) -> int | None:
        """How many different runs there are, if they are limited."""
        return None

    @classmethod
    def input_files(cls, settings: Any) -> list[Path]:
        """The files that must be unchanged when a run is resumed."""
        return [value for _, value in settings if isinstance(value, Path)]

    @classmethod
    def cost_model(cls, settings: Any) -> str:
        """What else its costs depend on, such as a simulator's version. Runs under different models are not compared."""
        return ""

    @classmethod
    def sample_budget(cls, config: Config) -> int:
        """About how many real samples a learner gets."""
        return config.trainer.steps * config.trainer.streams

    @classmethod
    def announce(cls, settings: Any) -> str:
        """A line for the user about what was read or chosen for them, if anything."""
        return ""

    def described(self) -> str:
        """As ``announce``, for a stored policy that is scored on something new."""
        return ""

    def novelty(self) -> dict[str, Any]:
        """Measures of how much of the problem is new to that policy."""
        return {}

    def close(self) -> None:
        """Release what it holds. It is not used after this."""
        return None


class Training(Stateful, ABC):
    """An algorithm at work on one batch of runs."""

    loop: ClassVar[Any] = None
    """``(training, env, start, stop)``, which takes these steps, if the algorithm ``learns``. It may be ``module:name``."""

    @abstractmethod
    def policy(self) -> Any:
        """As it stands, for the problem's evaluator. It has a ``kind``, and ``export(run)`` gives its tensors."""

    def policy_without_leader(self) -> Any:
        """Return the policy of independent learners on the same samples, if the learner has one beside its leader."""
        return None

    def policy_without_cousins(self) -> Any:
        """That of the real samples alone, if the algorithm has cousins. It is scored at the end."""
        return None

    def real_samples_at(self, step: int) -> int:
        """The real samples that each run has learned from by this step."""
        return 0

    def estimator_for(self, env: Any) -> Any:
        """A new estimator of the joint state, if the policy needs one in the field."""
        return None

    @abstractmethod
    def measures(self) -> dict[str, Tensor]:
        """Those that only the algorithm knows, each ``[run]``."""


class Algorithm(ABC):
    """A choice of ``algo=``."""

    Settings: ClassVar[type[Named]] = Named
    needs: ClassVar[tuple[Need, ...]]
    learns: ClassVar[bool] = False
    """Whether it trains for ``trainer.steps``, with a learning curve. Otherwise it is evaluated once."""
    tuned: ClassVar[Tuned] = {}
    """Its defaults for the ``learning`` settings and for its own, by regime, as ``torchmemq tune`` found them."""
    cousin_defaults: ClassVar[Mapping[str, Any]] = {}
    """Its defaults for the ``cousins`` settings, unless the user asks for another weighting."""
    replaceable: ClassVar[tuple[str, ...]] = ()
    """The settings in which it takes a user's part."""

    @classmethod
    @abstractmethod
    def begin(cls, config: Config, env: Any) -> Training: ...

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...] | None:
        """How those of ``learning``, ``cousins``, ``estimator`` and ``messages`` begin that it has a use for, if known."""
        return None

    @classmethod
    def default_parts(cls, problem: Any, env: Any, given: Mapping[str, Any]) -> Mapping[str, Mapping[str, Any]]:
        """Return, by group, the settings that choose its parts on this problem. ``given`` has the user's, by dotted name."""
        return {}

    @classmethod
    def parts_run(cls, config: Config) -> list[Part]:
        """Return the parts that run under these settings, if the algorithm has a choice of them."""
        return []

    @classmethod
    def settled(cls, config: Config, regime: str) -> Config:
        """With any setting that follows from the others."""
        return config

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        """What ``torchmemq tune`` searches, given the ``learning`` settings that all learners share."""
        return shared if cls.learns else {}


def classes_of(config: Config) -> tuple[Any, Any]:
    """Those of the problem and of the algorithm."""
    problem = registry.find("env", config.env.name)
    return problem, registry.find("algo", config.algo.name, problem.job)


def parts_of(config: Config) -> list[Part]:
    return list(classes_of(config)[1].parts_run(config))


def unmet_need(algorithm: Any, problem: Any, settings: Any) -> Need | None:
    return next((need for need in algorithm.needs if not problem.offers(need, settings)), None)


def algorithms_for(problem: Any, settings: Any) -> list[str]:
    """The built-in ones that run on a problem with these settings."""
    names = registry.names("algo")
    return [name for name in names if not unmet_need(registry.find("algo", name, problem.job), problem, settings)]


def check_pair(name: str, algorithm: Any, problem: Any, settings: Any) -> None:
    if need := unmet_need(algorithm, problem, settings):
        raise InputError(
            f"algo={name}: it needs {need.value}. Change env={settings.name}, "
            f"or choose an algorithm that fits it: {', '.join(algorithms_for(problem, settings))}."
        )
