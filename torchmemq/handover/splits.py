"""From recorded drives to those that one run learns from and those that it is scored on, in metres and with costs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.compat.attributes import ReleasedSplit
from torchmemq.core.inputs.places import Centre, plane_around, project
from torchmemq.core.settings.errors import InputError
from torchmemq.core.words import counted
from torchmemq.handover.costs import Pricing
from torchmemq.handover.drives import Drives, digest, ranks

POSITION_ERROR_LASTS_S = 10.0


class Frame(NamedTuple):
    """How a policy numbers cells, and where its plane touches the globe. Both come from training alone."""

    cell_names: Sequence[str]
    centre: Centre | None

    @classmethod
    def of(cls, training: Drives, degrees: bool) -> "Frame":
        return cls(training.cells_seen(), _centre(training) if degrees else None)


class Source(NamedTuple):
    """One run's drives, as they were recorded."""

    training: Drives
    test: Drives
    degrees: bool
    noise_dbm: float


@dataclass(eq=False)
class Split(ReleasedSplit):
    """Only the scoring has this. A rule is handed ``training`` and nothing else."""

    training: Drives
    test: Drives
    frame: Frame
    test_position_m: Tensor
    """Where the users really were, for measures and maps."""


def fold_count(held_out: float) -> int:
    return math.floor(1 / held_out + 1e-9)


def fold(drives: Drives, held_out: float, number: int, seed: int) -> tuple[Drives, Drives]:
    """The drives to learn from, and the share that this fold holds out."""
    rank = ranks(drives, seed)
    count = int(rank.max()) + 1
    low, high = (math.floor(edge * held_out * count + 1e-9) for edge in (number, number + 1))
    if count * held_out < 1 - 1e-9 or high - low == count:
        raise InputError(
            f"env.held_out={held_out:g}: that share of {counted(count, 'drive')} is less than one. "
            "Add drives (a file, or a user in a file, is one), raise it, or give env.test_path. "
            f"To cut a long drive into several, set env.drive_s={max(10, len(drives) * drives.step_s // 8):.0f}."
            + " Drives that were recorded side by side count as one, unless env.keep_apart=false."
            * bool(drives.twin_of)
        )
    held = (rank >= low) & (rank < high)
    return drives.part(~held), drives.part(held)


def split_of(source: Source, settings: Any, seed: int, frame: Frame | None = None) -> Split:
    """``settings`` are ``HandoverSettings``, and ``frame`` is a stored policy's."""
    rank = ranks(source.training, seed)
    used = source.training.drive[rank < max(1, round(settings.train_share * (int(rank.max()) + 1)))].unique()
    training, test = source.training.select(source.training.drive_names[drive] for drive in used.tolist()), source.test
    frame = frame or Frame.of(training, source.degrees)
    true_m = in_metres(test, frame.centre or _centre(test)) if source.degrees else test.position
    training, test = (
        prepared(side, frame, settings, seed, source.degrees, source.noise_dbm) for side in (training, test)
    )
    return Split(training, test, frame, true_m)


def scored_alone(test: Drives, frame: Frame, settings: Any, seed: int, *, degrees: bool) -> Split:
    """For a stored policy, which needs no drives to learn from."""
    true_m = in_metres(test, frame.centre or _centre(test)) if degrees else test.position
    test = prepared(test, frame, settings, seed, degrees, settings.noise_dbm)
    return Split(test.part(slice(0)), test, frame, true_m)


def prepared(drives: Drives, frame: Frame, settings: Any, seed: int, degrees: bool, noise_dbm: float) -> Drives:
    """As a rule gets them: with their costs, and with the positions that it is shown."""
    pricing = Pricing(settings.cost, noise_dbm, settings.handover_cost, drives.pricing.isolation)
    drives = replace(drives.numbered_as(frame.cell_names), load_delay=settings.load_delay, pricing=pricing, seed=seed)
    if not settings.positions or degrees != (frame.centre is not None):
        return replace(drives, position=torch.full_like(drives.position, torch.nan))
    metres, as_logged = in_metres(drives, frame.centre), drives.position
    if settings.position_noise_m:
        metres = metres + _position_errors(drives, settings.position_noise_m, seed)
        as_logged = in_degrees(metres, frame.centre) if frame.centre else metres
    return replace(drives, position=metres, degrees=as_logged if degrees else None, centre=frame.centre)


def _centre(drives: Drives) -> Centre | None:
    fixes = drives.position[~drives.position.isnan().any(-1)]
    return Centre(*fixes.median(0).values.tolist()) if len(fixes) else None


def in_metres(drives: Drives, centre: Centre | None) -> Tensor:
    if centre is None:
        return drives.position
    metres = project(drives.position[:, 0].numpy(), drives.position[:, 1].numpy(), centre)
    return torch.from_numpy(metres).nan_to_num(torch.nan, torch.nan, torch.nan)


def in_degrees(metres: Tensor, centre: Centre) -> Tensor:
    """``[..., 2]``: latitude and longitude."""
    longitude, latitude = plane_around(centre)(metres[..., 0].numpy(), metres[..., 1].numpy(), inverse=True)
    return torch.from_numpy(np.stack([latitude, longitude], axis=-1)).nan_to_num(torch.nan, torch.nan, torch.nan)


def _position_errors(drives: Drives, rms_m: float, seed: int) -> Tensor:
    """Errors that drift, as a satellite receiver's do, so that averaging a few steps does not remove them."""
    from scipy.signal import lfilter

    keep, errors = math.exp(-drives.step_s / POSITION_ERROR_LASTS_S), []
    numbers, lengths = drives.drive.unique_consecutive(return_counts=True)
    for drive, steps in zip(numbers.tolist(), lengths.tolist(), strict=True):
        draws = np.random.default_rng(digest(seed, drives.drive_names[drive], "position")).normal(size=(steps + 1, 2))
        errors.append(lfilter([math.sqrt(1 - keep**2)], [1, -keep], draws[1:], axis=0, zi=keep * draws[:1])[0])
    return torch.from_numpy(np.concatenate(errors)) * (rms_m / math.sqrt(2))
