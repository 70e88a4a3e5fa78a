"""The runs that are trained together, and their random generators."""

import hashlib
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchmemq.core.kernels.draws import uniform


@dataclass(frozen=True)
class Generator:
    """A counter-based generator with one key for each run.

    A draw is a function of the key, the step and its place in the step. So a run's numbers do not depend on the
    device or on the runs beside it, and a checkpoint has no generator state to keep but the step.
    """

    keys: Tensor

    def block(self, first_step: int, steps: int, *shape: int) -> Tensor:
        """Uniform in [0, 1): ``[step, run, *shape]``."""
        return uniform(self.keys, first_step, steps, math.prod(shape)).view(steps, len(self.keys), *shape)

    def uniform(self, step: int, *shape: int) -> Tensor:
        """Uniform in [0, 1): ``[run, *shape]``."""
        return self.block(step, 1, *shape)[0]

    def integers(self, high: int | Tensor, step: int, *shape: int) -> Tensor:
        """Uniform in 0, …, high − 1: ``[run, *shape]``."""
        return to_integers(self.uniform(step, *shape), high)


def to_integers(draws: Tensor, high: int | Tensor) -> Tensor:
    """Map uniform draws to 0, …, high − 1 in whole numbers, so that rounding never yields ``high``."""
    return ((draws * 2**24).long() * high) >> 24


@dataclass(frozen=True)
class Batch:
    """Which runs of an experiment are computed together, with how many streams each, and where."""

    seed: int = 0
    run_ids: tuple[int, ...] = (0,)
    streams: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    phase: str = "training"
    """Batches of different phases share their layouts and nothing else."""

    @property
    def runs(self) -> int:
        return len(self.run_ids)

    def generator(self, purpose: str, *, every_phase: bool = False) -> Generator:
        """The generator that ``seed`` gives to this purpose, independent of every other."""
        phase = "" if every_phase else self.phase
        names = (f"{self.seed}/{run}/{phase}/{purpose}".encode() for run in self.run_ids)
        keys = [int.from_bytes(hashlib.sha256(name).digest()[:8], "little", signed=True) for name in names]
        return Generator(torch.tensor(keys, device=self.device))
