"""Logs recorded in HandoverLab, by a rule that listens while event A3 drives. They are cached on disk."""

import dataclasses
import hashlib
import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError, missing_extra
from torchmemq.core.storage import files
from torchmemq.handover import costs
from torchmemq.handover.costs import Pricing, sinr_db
from torchmemq.handover.drives import TICKS_APART, Drives
from torchmemq.handover.kernels import SCANS, scans

try:
    import handoverlab
    from handoverlab.mobility import trajectories
except ImportError:
    raise missing_extra("env=cellular", "handoverlab", "cellular") from None

HOTSPOT_ROUTES, HOTSPOT_M = 100, 150.0
FULL_LOAD = {"traffic.normal_load": [1, 1], "traffic.hotspot_load": [1, 1]}
MOST_ISOLATION_DB = 30.0
_OTHER_SEEDS = 2**40
"""Training takes its fading and its measurement errors from seeds beyond those that anyone tests on."""


def scenario_of(card: str, overrides: dict[str, Any]) -> Any:
    """A built-in card, or a file that holds a scenario or an experiment. ``overrides`` have dotted names."""
    try:
        if os.path.isfile(card):
            content = handoverlab.config.read_file(card)
            scenario = handoverlab.Scenario.from_dict(content.get("scenario", content))
        elif card in handoverlab.scenario_names():
            scenario = handoverlab.builtin_scenario(card)
        else:
            raise ValueError(f"it is neither a file nor one of {', '.join(handoverlab.scenario_names())}")
        return scenario.with_overrides(overrides)
    except Exception as error:
        raise InputError(f"env.card={card}: {' '.join(str(error).split())}. Check it, and env.scenario.") from None


class _Listener(handoverlab.A3):
    def __init__(self, candidates: int) -> None:
        super().__init__()
        self.candidates, self.steps = candidates, list[tuple[Tensor, ...]]()

    def __deepcopy__(self, memo: Any) -> "_Listener":
        return self

    def a3_offsets(self, obs: Any) -> Any:
        position = torch.from_numpy(np.stack([obs.x, obs.y], axis=-1)).double()
        cell, rsrp_dbm = SCANS.strongest(obs.l1_dbm, self.candidates)
        serving = torch.from_numpy(np.where(obs.connected, obs.serving, -1)).long()
        self.steps.append((cell, rsrp_dbm, position, serving))
        return super().a3_offsets(obs)


class Recording(NamedTuple):
    seed: int
    rounds: int
    candidates: int
    hotspots: int
    drawn: int
    """How many users are drawn to the hotspots."""


def _other_users(world: Any, recording: Recording, number: int) -> Any:
    """The world with new routes. A user who is drawn to a hotspot takes, of many routes, the one that stays nearest."""
    scenario, (seed, *_, hotspots, drawn) = world.scenario, recording
    times = scenario.run.duration_s, scenario.protocol.step_s
    random = np.random.default_rng([seed, number, _OTHER_SEEDS])

    def routes(users: int) -> Any:
        mobility, nearest_m = dataclasses.replace(scenario.mobility, users=users), scenario.layout.min_site_distance_m
        return trajectories(world.layout, mobility, *times, random, nearest_m, with_indoor=True)

    moves = routes(world.n_users)
    if drawn:
        # Points of the world's own routes, so that they lie on its streets and are the same in every round.
        at = np.random.default_rng([seed, _OTHER_SEEDS]).integers(0, world.x.shape, (hotspots, 2))
        spot = tuple(at[np.arange(drawn) % hotspots].T)

        best = np.full(drawn, -np.inf)
        for other in (routes(drawn) for _ in range(HOTSPOT_ROUTES)):
            nearness = np.exp(-np.hypot(other[0] - world.x[spot], other[1] - world.y[spot]) / HOTSPOT_M).mean(0)
            for old, new in zip(moves, other, strict=True):
                old[..., :drawn] = np.where(nearness > best, new, old[..., :drawn])
            best = np.maximum(best, nearness)
    changes = dict(zip(("x", "y", "speed", "heading"), moves, strict=False))
    indoor = moves[-1] if moves[-1].any() else None
    return dataclasses.replace(world, seed=seed + number * _OTHER_SEEDS, indoor=indoor, **changes)


def _noise_dbm(world: Any) -> float:
    """In the unit of the RSRP, which on a card with beams is that of one resource element."""
    if world.ext is None:
        return float(world.scenario.radio.noise_dbm)
    return float(10 * np.log10(world.ext.noise_mw[0]) - world.ext.re_off[0])


def _isolation(world: Any, candidates: int) -> float:
    """The share of another cell's RSRP that interferes.

    A card with several beams names none. RSRP is then that of a cell's best beam, while the cell interferes with all its
    beams and serves on one that may be stale. So the share is fitted to the simulator's own mean SINR in this world, at
    full load.
    """
    from scipy.optimize import brentq

    if world.ext is None or (world.ext.n_beams == 1).all():
        return float(world.scenario.radio.isolation if world.ext is None else world.ext.chi[0])
    full_load = world.scenario.with_overrides(FULL_LOAD | {"run.warmup_s": 0.0})
    loaded = dataclasses.replace(world, scenario=full_load, bg_load=np.ones_like(world.bg_load))
    (result,) = handoverlab.run_world(loaded, [listener := _Listener(world.n_cells)])
    cell, heard_dbm, _, serving = map(torch.cat, zip(*listener.steps, strict=True))
    is_serving, is_candidate = cell == serving[:, None], torch.arange(world.n_cells) < candidates
    rsrp_dbm = heard_dbm.masked_fill(~(is_candidate | is_serving), -torch.inf)

    def excess_db(isolation_db: float) -> float:
        ours = sinr_db(rsrp_dbm, _noise_dbm(world), 10 ** (isolation_db / 10))[is_serving]
        return float(ours.mean()) - float(result.metrics["sinr_db"])

    if not excess_db(-MOST_ISOLATION_DB) > 0 > excess_db(MOST_ISOLATION_DB):
        raise InputError("env.card: its beams give an SINR that the cells' RSRP cannot explain. Choose another card.")
    return float(10 ** (brentq(excess_db, -MOST_ISOLATION_DB, MOST_ISOLATION_DB, xtol=0.01) / 10))


def _record(scenario: Any, recording: Recording) -> dict[str, Tensor]:
    """Round 0 is the world's own, unless it has hotspots. The others have its map, and other users."""
    world, found = handoverlab.build_world(scenario, recording.seed), []
    for number in range(1 + recording.rounds):
        this_round = _other_users(world, recording, number) if number or recording.drawn else world
        handoverlab.run_world(this_round, [listener := _Listener(recording.candidates)])
        found.append([torch.stack(part, dim=1) for part in zip(*listener.steps, strict=True)])
    parts = map(torch.stack, zip(*found, strict=True))
    radio = {
        "cells": world.n_cells,
        "noise_dbm": _noise_dbm(world),
        "isolation": _isolation(world, recording.candidates),
    }
    numbers = {name: torch.tensor(value, dtype=torch.float64) for name, value in radio.items()}
    return dict(zip(("cell", "rsrp_dbm", "position", "logged"), parts, strict=True)) | numbers


def _recorder() -> list[Any]:
    """What a log depends on in our own code. The cache is shared by all of a user's installs."""
    sources = b"".join(Path(str(module.__file__)).read_bytes() for module in (sys.modules[__name__], costs, scans))
    return [hashlib.sha256(sources).hexdigest(), HOTSPOT_ROUTES, HOTSPOT_M]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchmemq"


def simulated_drives(scenario: Any, recording: Recording, *, shared: bool) -> tuple[Drives, Drives]:
    """The drives to learn from, and the world's own. A cache that cannot be read or written is passed over."""
    about = json.dumps([handoverlab.__version__, _recorder(), scenario.to_dict(full=True), *recording], default=str)
    path = cache_folder() / f"logs_{hashlib.sha256(about.encode()).hexdigest()[:32]}.safetensors"
    try:
        record = files.read_tensors(path, "recorded log")[0]
    except InputError:
        record = _record(scenario, recording)
        with suppress(InputError):
            files.write_tensors(path, record, "recorded log", {})
    _, users, steps = record["logged"].shape
    names = [f"world {recording.seed}, round {number}" for number in range(1 + recording.rounds)]
    step = torch.arange(len(names) * users * steps)
    flat: dict[str, Any] = {name: table.flatten(0, 2) for name, table in record.items() if table.dim()}
    if shared:
        flat["tick"] = step // (users * steps) * TICKS_APART + step % steps
    else:
        names = [f"{name}, user {user}" for name in names for user in range(users)]
    whole = Drives(
        drive=step // (len(step) // len(names)),
        starts=step % steps == 0,
        age=torch.zeros_like(flat["cell"], dtype=torch.int16),
        drive_names=names,
        cell_names=list(map(str, range(int(record["cells"])))),
        step_s=period_s(scenario),
        pricing=Pricing(noise_dbm=float(record["noise_dbm"]), isolation=float(record["isolation"])),
        **flat,
    )
    return whole.part(slice(users * steps, None)), whole.part(slice(users * steps))


def period_s(scenario: Any) -> float:
    """The time between measurements."""
    protocol = scenario.protocol
    return float(max(1, round(protocol.l1_period_s / protocol.step_s)) * protocol.step_s)
