"""The interface of a local learner: what each agent learns from its own states, actions and costs."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.tables.ptt import EstimatedPTT

AnyTable = TypeVar("AnyTable")


class Meeting(NamedTuple):
    """The U→C steps of a batch, in which the agents go from an uncoordinated state into a coordinated one."""

    where: Tensor
    """``[run, batch, 1]``."""
    target: Tensor
    """``[run, batch, agent]``: the target that Table II gives the local tables there."""


class LocalStep(NamedTuple):
    """One real step of every agent, as ``[run, batch, agent]``. The next state is −1 after termination."""

    state: Tensor
    action: Tensor
    cost: Tensor
    next_state: Tensor
    meeting: Meeting | None = None


class LocalLearner(Stateful, ABC, Generic[AnyTable]):
    """There are two: the paper's ``EnsembleMemq``, which is Q-learning, and our ``MixturePlanner``, which is model-based."""

    takes_targets: ClassVar[bool]
    """Whether its tables move towards the targets of single steps, and so towards those of a ``Meeting``."""
    ptt: EstimatedPTT
    """The buffer of real samples, as counts."""
    acting: AnyTable
    """The table of the greedy policy."""
    exploring: AnyTable
    """The table that the agents act on in training."""

    @abstractmethod
    def fill(self, value: Tensor) -> None:
        """Start every entry at ``value[run, agent]``."""

    @abstractmethod
    def observe(self, samples: LocalStep, step: int) -> None:
        """Learn from one real step, and then ``plan``."""

    @abstractmethod
    def plan(self, step: int, steps: int = 1) -> None:
        """Do the work on the buffer that is due after the ``steps`` up to this one."""

    @abstractmethod
    def learned_by_steps(self) -> tuple[AnyTable, Tensor]:
        """Return the table that takes a Q-learning step for each real sample, and its learning rates by visits."""

    @abstractmethod
    def next_plan(self, step: int) -> int:
        """Return a step from this one on, before which ``plan`` would change no table."""

    @property
    @abstractmethod
    def is_fresh(self) -> bool:
        """Say whether ``acting`` has taken in every sample."""

    @abstractmethod
    def refresh(self, step: int) -> None:
        """Bring ``acting`` up to this step."""

    @abstractmethod
    def converge(self, step: int) -> None:
        """Plan on the buffer until the values settle."""

    @abstractmethod
    def alone(self) -> AnyTable:
        """Return the table of the real samples alone."""

    @abstractmethod
    def tables_by_environment(self) -> list[AnyTable]:
        """Return the table of the real samples alone, and then that of each cousin."""

    @abstractmethod
    def weights(self, step: int) -> Tensor:
        """Return how much each environment counts, along the last dimension."""

    @abstractmethod
    def measures(self, step: int | None = None) -> dict[str, Tensor]:
        """Return what a run reports of the cousins, each as ``[run]``."""
