"""What problems on logs share: each run has drives to learn from, and others to be scored on."""

import hashlib
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchmemq.compute.batch import Batch
from torchmemq.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.envs.logs.costs import sharing_cost, step_costs
from torchmemq.envs.logs.drives import Drives
from torchmemq.inputs.places import Centre, project
from torchmemq.settings.base import Named
from torchmemq.settings.errors import InputError
from torchmemq.storage.packing import text_tensor

POSITION_ERROR_LASTS_S = 10.0
BYTES_PER_CANDIDATE = 400
TUNING_STEPS = 250_000
_NOT_STEPPED = "Logs are a record, which cannot be stepped. Use algo=handover_memq or algo=a3."


class HandoverSettings(Named):
    """``None`` stands for a default, which may depend on the coupling."""

    under_load: ClassVar[dict[str, Any]] = {"handover_cost": 1.0, "cost": "log_rate", "ping_pong_s": 5.0}
    coupling: Literal["none", "load"] = "none"
    load_delay: int = Field(0, ge=0, le=10_000)
    handover_cost: float = Field(30.0, ge=0)
    cost: Literal["gap", "rate", "log_rate"] = "gap"
    candidates: int = Field(6, ge=2, le=32)
    ping_pong_s: float = Field(5.0, gt=0)
    positions: bool = True
    position_noise_m: float = Field(0.0, ge=0)
    train_share: float = Field(1.0, gt=0, le=1)

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, values: Any) -> Any:
        given = {name: own for name, own in dict(values).items() if own is not None or name not in cls.under_load}
        return (cls.under_load if given.get("coupling") == "load" else {}) | given

    @model_validator(mode="after")
    def _check_coupling(self) -> "HandoverSettings":
        if self.shared and self.cost != "log_rate":
            raise InputError(f"env.cost={self.cost}: users who share the cells have the cost log_rate. Leave it out.")
        if self.load_delay and not self.shared:
            raise InputError(f"env.load_delay={self.load_delay}: no load is announced. Add env.coupling=load.")
        return self

    @property
    def shared(self) -> bool:
        return self.coupling == "load"


class Frame(NamedTuple):
    """How a policy numbers cells, and where its plane touches the globe. Both come from training alone."""

    cell_names: Sequence[str]
    centre: Centre | None


class Source(NamedTuple):
    """One run's drives, as they were recorded."""

    training: Drives
    test: Drives
    degrees: bool
    noise_dbm: float


@dataclass(eq=False)
class Split:
    """One run's drives in metres, and on each side the ``cost[step, candidate]`` of a user who is alone."""

    training: Drives
    test: Drives
    training_cost: Tensor
    test_cost: Tensor
    frame: Frame
    noise_dbm: float
    test_position_m: Tensor
    """Where the users really were, for measures and maps."""
    rank: Tensor
    """``[training step]``: its drive's place in a seeded order, by which learning curves take more and more drives."""
    memo: dict[Any, Any] = field(default_factory=dict)
    """For what several algorithms work out from the training drives."""

    @property
    def shared(self) -> bool:
        return self.training.tick is not None

    @cached_property
    def tuning(self) -> tuple[Drives, Tensor]:
        """As many of the training drives as have about ``TUNING_STEPS`` steps, and their costs."""
        used = self.rank < max(1, (int(self.rank.max()) + 1) * TUNING_STEPS // len(self.rank))
        return (
            (self.training, self.training_cost) if used.all() else (self.training.part(used), self.training_cost[used])
        )

    @property
    def validation(self) -> Tensor:
        """``[training step]``: a third of the training drives, on which an algorithm may choose its own settings."""
        return self.rank % 3 == self.rank.max().clamp(max=2)


def paid(drives: Drives, cost: Tensor, slot: Tensor) -> Tensor:
    """``[step]``: what each user observes that it paid on these slots, handovers aside."""
    own = cost.gather(1, slot[:, None])[:, 0].double()
    return own if drives.tick is None else own + sharing_cost(drives.crowd.loads_of(slot))


def total_cost(drives: Drives, cost: Tensor, handover_cost: float, slot: Tensor) -> Tensor:
    return paid(drives, cost, slot) + drives.handovers(slot) * handover_cost


def _digest(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256("/".join(map(str, parts)).encode(errors="replace")).digest()[:8])


def ranks(drives: Drives, seed: int) -> Tensor:
    """``[step]``: its drive's place, from 0, in an order that the seed and the drives' names fix."""
    present = sorted(drives.drive.unique().tolist(), key=lambda drive: _digest(seed, drives.drive_names[drive]))
    rank = torch.zeros(len(drives.drive_names), dtype=torch.long)
    rank[present] = torch.arange(len(present))
    return rank[drives.drive]


def _centre(drives: Drives) -> Centre | None:
    fixes = drives.position[~drives.position.isnan().any(-1)]
    return Centre(*fixes.median(0).values.tolist()) if len(fixes) else None


def in_metres(drives: Drives, centre: Centre | None) -> Tensor:
    if centre is None:
        return drives.position
    metres = project(drives.position[:, 0].numpy(), drives.position[:, 1].numpy(), centre)
    return torch.from_numpy(metres).nan_to_num(torch.nan, torch.nan, torch.nan)


def _position_errors(drives: Drives, rms_m: float, seed: int) -> Tensor:
    """Errors that drift, as a satellite receiver's do, so that averaging a few steps does not remove them."""
    from scipy.signal import lfilter

    keep, errors = math.exp(-drives.step_s / POSITION_ERROR_LASTS_S), []
    for drive, steps in zip(
        *(own.tolist() for own in drives.drive.unique_consecutive(return_counts=True)), strict=True
    ):
        draws = np.random.default_rng(_digest(seed, drives.drive_names[drive], "position")).normal(size=(steps + 1, 2))
        errors.append(lfilter([math.sqrt(1 - keep**2)], [1, -keep], draws[1:], axis=0, zi=keep * draws[:1])[0])
    return torch.from_numpy(np.concatenate(errors)) * (rms_m / math.sqrt(2))


class LogProblem(Environment):
    """The drives are a record: algorithms go through them as they like, and nothing is stepped."""

    evaluator = "torchmemq.evaluation.crowds:evaluator"
    oracle = "torchmemq.oracles.hindsight:optimal_policy"
    pictures = "torchmemq.results.drive_pictures:sections"
    how_to_shrink = "Use a part of the logs, or lower env.candidates."
    recorded = True
    settings: HandoverSettings

    def __init__(self, settings: Any, batch: Batch, frame: Frame | None = None) -> None:
        """``frame`` is a stored policy's."""
        super().__init__(settings, batch)
        self.action_mask = torch.ones(batch.runs, 1, 1, settings.candidates, dtype=torch.bool, device=batch.device)
        self.splits = [self._split(self.source(run), frame) for run in batch.run_ids]

    @abstractmethod
    def source(self, run: int) -> Source: ...

    @classmethod
    @abstractmethod
    def steps(cls, settings: Any) -> tuple[int, int]:
        """About how many steps a run has to learn from, and to be scored on."""

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        return Spaces(agents=1, states=1, actions=settings.candidates)

    @classmethod
    def bytes_per_run(cls, settings: Any, streams: int) -> int:
        return int(sum(cls.steps(settings)) * settings.candidates * BYTES_PER_CANDIDATE)

    @classmethod
    def yardsticks(cls, settings: Any) -> tuple[str, ...]:
        return ("a3", *("a3_load", "best_response") * settings.shared, "a3_map", "strongest", "logged")

    @classmethod
    def regime(cls, settings: Any) -> str:
        return "load" if settings.shared else str(settings.name)

    def _split(self, source: Source, frame: Frame | None) -> Split:
        own, rank = self.settings, ranks(source.training, self.batch.seed)
        kept = rank < max(1, round(own.train_share * (int(rank.max()) + 1)))
        training = source.training.part(kept)
        if frame is None:
            frame = Frame(training.cells_seen(), _centre(training) if source.degrees else None)
        sides = [
            self._placed(side.numbered_as(frame.cell_names), source.degrees, frame) for side in (training, source.test)
        ]
        true_m = (
            in_metres(source.test, frame.centre or _centre(source.test)) if source.degrees else source.test.position
        )
        costs = [step_costs(own.cost, side.rsrp_dbm, source.noise_dbm) for side in sides]
        return Split(sides[0], sides[1], costs[0], costs[1], frame, source.noise_dbm, true_m, rank[kept])

    def _placed(self, drives: Drives, degrees: bool, frame: Frame) -> Drives:
        """With the positions that a policy is shown, in metres, and the delay of the loads."""
        drives = replace(drives, load_delay=self.settings.load_delay)
        if not self.settings.positions or degrees != (frame.centre is not None):
            return replace(drives, position=torch.full_like(drives.position, torch.nan))
        position = in_metres(drives, frame.centre)
        if self.settings.position_noise_m:
            position = position + _position_errors(drives, self.settings.position_noise_m, self.batch.seed)
        return replace(drives, position=position)

    def export(self, run: int) -> dict[str, Tensor]:
        split = self.splits[run]
        trained_on = [split.training.drive_names[drive] for drive in split.training.drive.unique().tolist()]
        tensors = {"cell_names": text_tensor(split.frame.cell_names), "trained_on": text_tensor(trained_on)}
        numbers = {"step_s": [split.training.step_s], "centre_degrees": split.frame.centre or ()}
        return (
            super().export(run)
            | tensors
            | {name: torch.tensor(own, dtype=torch.float64) for name, own in numbers.items()}
        )

    def observe(self) -> Observation:
        raise InputError(_NOT_STEPPED)

    def advance(self, action: Tensor) -> Transition:
        raise InputError(_NOT_STEPPED)
