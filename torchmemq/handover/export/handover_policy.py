"""A learned handover policy that needs only NumPy, SciPy and the module ``portable``.

    policy = Policy("policy.npz")
    cell = policy.decide({11: -95.0, 48: -88.5}, position=(48.1, 11.6), serving=11)

Call ``decide`` once every ``policy.step_s`` seconds for each user.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchmemq.handover.portable import (
    FILTER_WEIGHTS,
    FIX_LASTS_S,
    LEASHES_M,
    VELOCITY_WEIGHT,
    Array,
    Decision,
    Heard,
    Memory,
    Networks,
    Passes,
    Sight,
    in_space,
    is_sentinel,
    terms_of,
)

FORMAT = 1
EQUATOR_M, ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999014


def _name(cell: Any) -> str:
    """The same for ``7``, ``"007"`` and ``7.0``, as in the logs."""
    whole = re.fullmatch(r"(-?\d{1,30})(?:\.0+)?", text := str(cell).strip())
    return str(int(whole[1])) if whole else text


def _on_the_ellipsoid(latitude: float, longitude: float) -> Array:
    radius_m = EQUATOR_M / math.sqrt(1 - ECCENTRICITY_SQUARED * math.sin(latitude) ** 2)
    across = math.cos(latitude) * math.cos(longitude), math.cos(latitude) * math.sin(longitude)
    return radius_m * np.array([*across, (1 - ECCENTRICITY_SQUARED) * math.sin(latitude)])


def on_the_plane(degrees: Any, centre_degrees: Any) -> Array:
    """Metres east and north of the centre, along the ground."""
    latitude, longitude = np.radians(centre_degrees)
    x, y, z = _on_the_ellipsoid(*np.radians(degrees)) - _on_the_ellipsoid(latitude, longitude)
    outward = x * math.cos(longitude) + y * math.sin(longitude)
    east, north = (
        y * math.cos(longitude) - x * math.sin(longitude),
        z * math.cos(latitude) - outward * math.sin(latitude),
    )
    return np.array([east, north]) * (1 + (east**2 + north**2) / (6 * EQUATOR_M**2))


@dataclass
class _User:
    memory: Memory = field(default_factory=Memory)
    smoothed_dbm: dict[str, Array] = field(default_factory=dict)
    led_steps: dict[str, int] = field(default_factory=dict)
    serving: str | None = None
    place_m: Array = field(default_factory=lambda: np.full(2, np.nan))
    velocity: Array = field(default_factory=lambda: np.zeros(2))
    spots_m: Array = field(default_factory=lambda: np.full((len(LEASHES_M), 2), np.nan))
    course: Array = field(default_factory=lambda: np.zeros((len(LEASHES_M), 2)))

    def move_to(self, place_m: Array) -> None:
        if np.isfinite(moved := place_m - self.place_m).all():
            self.velocity += VELOCITY_WEIGHT * (moved - self.velocity)
        self.place_m, self.spots_m = place_m, np.where(np.isnan(self.spots_m), place_m, self.spots_m)
        for leash, leash_m in enumerate(LEASHES_M):
            if (length_m := math.dist(place_m, self.spots_m[leash])) > leash_m:
                self.course[leash] = (place_m - self.spots_m[leash]) / length_m
                self.spots_m[leash] = place_m - leash_m * self.course[leash]


class Policy:
    def __init__(self, path: str | Path) -> None:
        with np.load(path) as file:
            arrays = dict(file)
        if arrays["format"] > FORMAT:
            raise ValueError(f"{path} has format {arrays['format']}. Use the modules that were exported with it.")
        self._parts = Passes.restore(arrays), Networks.restore(arrays), Decision(*arrays["decision"].tolist())
        self.step_s, self._hold_steps = float(arrays["step_s"]), int(arrays["hold_steps"])
        self._centre, self._boxes = arrays["centre_degrees"].tolist(), arrays["cell_boxes"]
        self._reuse_m, self._uses_positions = float(arrays["reuse_m"]), bool(arrays["uses_positions"])
        self._sites: dict[str, list[int]] = {}
        for number, name in enumerate(arrays["logged_names"].tolist()):
            self._sites.setdefault(name, []).append(number)
        self._users: dict[Any, _User] = {}

    def forget(self, user: Any = None) -> None:
        """The user's next measurement starts a new path."""
        self._users.pop(user, None)

    def _number(self, name: str, position: Any) -> int:
        """Of the cells of training with this name, the nearest. One that no pass has heard, if there is none near."""

        def gap_m(number: int) -> float:
            if position is None or not self._reuse_m or not (box := self._boxes[number]).any():
                return 0.0
            point_m = in_space(np.array(position, float), degrees=bool(self._centre))
            return float(np.linalg.norm(np.maximum(box[0] - point_m, point_m - box[1]).clip(0)))

        near = [number for number in self._sites.get(name, []) if gap_m(number) <= self._reuse_m]
        return min(near, key=gap_m, default=len(self._boxes))

    def _move(self, state: _User, position: Any) -> None:
        is_fix = position is not None and np.isfinite(np.array(position, float)).all()
        is_used = is_fix and self._uses_positions and (any(position) or not self._centre)
        if (fix := state.memory.locate(position if is_used else None, self.step_s, FIX_LASTS_S)) is None:
            state.move_to(np.full(2, np.nan))
        else:
            state.move_to(on_the_plane(fix, self._centre) if self._centre else np.array(fix, float))

    def _sight(self, state: _User, best: list[str], height_m: float | None) -> Sight:
        slots = self._parts[0].cell.shape[1]
        cell, age, is_new = np.full(slots, -1), np.zeros(slots, int), np.ones(slots, bool)
        smoothed_dbm = np.full((slots, len(FILTER_WEIGHTS)), -np.inf, np.float32)
        rsrp_dbm = smoothed_dbm[:, 0].copy()
        for slot, name in enumerate(best):
            _, rsrp_dbm[slot], age[slot], cell[slot] = state.memory.heard[name]
            is_new[slot], old_dbm = name not in state.smoothed_dbm, state.smoothed_dbm.get(name, rsrp_dbm[slot])
            smoothed_dbm[slot] = rsrp_dbm[slot] + (1 - np.array(FILTER_WEIGHTS)) * (old_dbm - rsrp_dbm[slot])
        state.smoothed_dbm = dict(zip(best, smoothed_dbm, strict=False))
        place_m = np.append(state.place_m, np.nan if height_m is None else height_m)
        seen = cell, rsrp_dbm, age, is_new, smoothed_dbm, place_m, state.course, np.hypot(*state.velocity)
        return Sight._make(np.asarray(own)[None] for own in seen)

    def decide(
        self,
        rsrp_dbm: Mapping[Any, float | None],
        position: Any = None,
        serving: Any = None,
        user: Any = None,
        height_m: float | None = None,
    ) -> Any:
        """The cell to be on, as a key of ``rsrp_dbm``. The position is as the logs had it, and ``user`` is any key."""
        state = self._users.setdefault(user, _User())
        self._move(state, position)
        reports = ((_name(key), Heard(key, level, 0)) for key, level in rsrp_dbm.items() if level is not None)
        best = state.memory.hear(reports, self._hold_steps, self._number)[: self._parts[0].cell.shape[1]]
        if not best:
            self.forget(user)
            raise ValueError("No cell has been measured lately. Give at least one, in dBm.")
        (scores,), (margin,), (trigger,) = terms_of(self._sight(state, best, height_m), *self._parts)
        score, chosen = (
            dict(zip(best, scores, strict=False)),
            state.serving if is_sentinel(_name(serving)) else _name(serving),
        )
        if chosen in score:
            leads = [name for name in best if score[name] > score[chosen] + margin]
            state.led_steps = {name: state.led_steps.get(name, 0) + 1 for name in leads}
            best = [name for name in leads if state.led_steps[name] >= trigger]
        if best:
            chosen, state.led_steps = max(best, key=score.__getitem__), {}
        assert chosen is not None
        state.serving = chosen
        return state.memory.heard[chosen].key
