"""A policy on earlier passes, in NumPy and SciPy alone. It imports nothing of torchmemq, so it can be taken away.

A *pass* is an earlier drive through the same place. For each candidate cell, the nearest passes tell what that cell was
worth from there on. A small network joins this with the present measurements into Q, the cost to come on that cell.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

FILTER_WEIGHTS = (0.7, 0.5, 0.3, 0.15, 0.07)
"""The weight of a new sample in each of the running means of a cell's RSRP."""
LEASHES_M = (3.0, 12.0)
"""A course points from a spot that is dragged behind the user, at this distance. So a wavering fix does not turn it."""
VELOCITY_WEIGHT = 0.3
ABSENT_DB = 20.0
"""The gap to the strongest cell of one that is not heard, and the most that any gap counts for."""
GAP, SOON, LATER, HINDSIGHT = TOLD = range(4)
"""What a pass tells of a cell, in dB: its gap, its mean gap over two look-aheads, and its value under the best plan."""
CLOSE, WIDE, ALIKE = WEIGHINGS = range(3)
"""Passes count by a narrow kernel, by a wide one, and by the wide one and how well they fit the present gaps."""

# Distances are in units, which follow the speed and the pace of the training drives.
WIDE_UNITS, REACH_UNITS, COURSE_UNITS = 3.3, 10.0, 2.5
ONWARD_UNITS, ONWARD_WIDTH_UNITS = (2.0, 5.0), 1.7
"""The places ahead at which half as many passes, of any direction, tell a cell's gap."""
POINTS_PER_PASS = 3
"""How many points are looked up for each pass that is wanted, since one pass has several nearby."""
PRIOR_WEIGHT = 0.3
"""That of the belief that the gaps stay as they are."""
STEPS_AT_ONCE = 2048
EARTH_M = 6_371_000.0
WEAKEST_DBM, FIX_LASTS_S = -180.0, 5.0
_SENTINEL = re.compile(
    r"(null|none|nan)+|-*|<?#?n/?a>?|-?inf|unknown|unavailable|0-0|-1|65535|268435455|2147483647|9223372036854775807",
    re.I,
)
_NOWHERE = 1e9


class Sight(NamedTuple):
    """What users see. Each is ``[step]`` or ``[step, candidate]``, the strongest first, and −∞ where there is none."""

    cell: Array
    rsrp_dbm: Array
    age: Array
    is_new: Array
    smoothed_dbm: Array
    """``[step, candidate, filter]``."""
    place_m: Array
    """``[step, 3]``: east, north and height, each NaN if it is not known."""
    course: Array
    """``[step, leash, 2]``: a unit vector, or 0 until the user has moved."""
    stride_m: Array
    """How far the user lately moves in a step."""

    def part(self, steps: Any) -> "Sight":
        return Sight._make(column[steps] for column in self)


def is_sentinel(name: str) -> bool:
    """Whether it is what tools write when they do not know a cell, a carrier or the like."""
    return bool(_SENTINEL.fullmatch(name))


def is_level(dbm: Any) -> Any:
    return (dbm >= WEAKEST_DBM) & (dbm < -1)


class Heard(NamedTuple):
    key: Any
    """The cell as the caller wrote it."""
    rsrp_dbm: float
    age: int
    number: int = -1


class Memory:
    """The cells that one user has heard lately, by name, and its last fix."""

    def __init__(self) -> None:
        self.heard: dict[str, Heard] = {}
        self.position: Any = None
        self._fix_age = 0

    def locate(self, position: Any, step_s: float, lasts_s: float) -> Any:
        """Takes this step's fix or ``None``, and returns the one that holds."""
        self.position, self._fix_age = (self.position, self._fix_age + 1) if position is None else (position, 0)
        return self.position if self._fix_age * step_s <= lasts_s else None

    def hear(self, reports: Iterable[tuple[str, Heard]], hold: int, number_of: Callable[[str, Any], int]) -> list[str]:
        """Returns the names, the strongest first. A cell is numbered by its name and the fix, when it is first heard."""
        known = self.heard
        self.heard = {name: old._replace(age=old.age + 1) for name, old in known.items() if old.age < hold}
        for name, report in reports:
            if not is_sentinel(name) and is_level(report.rsrp_dbm):
                number = known[name].number if name in known else number_of(name, self.position)
                self.heard[name] = report._replace(number=number)
        return sorted(self.heard, key=lambda name: -self.heard[name].rsrp_dbm)


def in_space(position: Array, *, degrees: bool) -> Array:
    """``[..., 3]``, in metres that need no projection, and so hold for logs of any extent."""
    if not degrees:
        return np.concatenate([position, 0 * position[..., :1]], axis=-1)
    latitude, longitude = np.radians(position[..., 0]), np.radians(position[..., 1])
    axes = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    return EARTH_M * np.stack(axes, axis=-1)


def gaps_db(level_dbm: Array) -> Array:
    return np.minimum(level_dbm.max(1, keepdims=True) - level_dbm, ABSENT_DB)


class Outlook(NamedTuple):
    """What the passes say of some steps. Gaps are given less the cell's present one."""

    told_db: Array
    """``[step, candidate, weighing, told]``."""
    onward_db: Array
    """``[step, candidate, place ahead]``."""
    weight: Array
    """``[step, weighing and place ahead]``: about how many passes each rests on."""


class _Index(NamedTuple):
    by_course: Any
    by_place: Any
    told_db: Array
    """A row for each slot of each point, and one more for a cell that is absent there."""
    cell: Array
    """``[slot, point]``."""


@dataclass(eq=False)
class Passes:
    """Points along the training drives, with what each met from there on."""

    unit_m: float
    most: int
    """How many of the nearest passes count."""
    drive: Array
    """``[point]``. Drives that were recorded side by side have one number."""
    place_m: Array
    course: Array
    cell: Array
    told_db: Array
    """``[point, candidate, told]``."""

    @cached_property
    def leash(self) -> int:
        return int(self.unit_m > np.mean(LEASHES_M))

    @cached_property
    def _usual_height_m(self) -> float | None:
        heights = self.place_m[np.isfinite(self.place_m[:, 2]), 2]
        return float(np.median(heights)) if len(heights) else None

    def _in_units(self, place_m: Array) -> Array:
        """A height counts from the usual one, which a user without a height is taken to have."""
        usual_m = np.nan if self._usual_height_m is None else self._usual_height_m
        place = (place_m - (0, 0, usual_m)) / self.unit_m
        return np.where(np.isnan(place), (_NOWHERE, _NOWHERE, 0), place)

    @cached_property
    def _index(self) -> "_Index":
        from scipy.spatial import KDTree

        place = self._in_units(self.place_m)
        told_db = np.pad(self.told_db, ((0, 0), (0, 1), (0, 0)), constant_values=ABSENT_DB).reshape(-1, len(TOLD))
        by_course, by_place = (KDTree(points, 32) for points in (np.hstack([place, COURSE_UNITS * self.course]), place))
        return _Index(by_course, by_place, told_db, np.where(self.cell < 0, -2, self.cell).T.copy())

    def _nearest(self, tree: Any, where: Array, cell: Array, own_drive: Array, most: int) -> tuple[Array, Array]:
        """The distance ``[step, pass]`` to each other drive's nearest point, and each candidate's row of ``told_db`` there."""
        count, slots = POINTS_PER_PASS * most, self.cell.shape[1]
        distance, point = tree.query(where, count, distance_upper_bound=REACH_UNITS)
        point = np.minimum(point, len(self.drive) - 1)
        drive = self.drive[point]
        steps = np.arange(len(where))[:, None]
        sorted_drive, by_drive = np.divmod(np.sort(drive * np.int64(count) + np.arange(count)), count)
        is_first_of_drive = np.ones(drive.shape, bool)
        is_first_of_drive[steps, by_drive[:, 1:]] = sorted_drive[:, 1:] != sorted_drive[:, :-1]
        distance = np.where(is_first_of_drive & (drive != own_drive[:, None]), distance, np.inf)
        nearest = steps, distance.argsort(1, kind="stable")[:, :most]
        point = point[nearest]
        # Candidates come first in these arrays, since NumPy is slow along short last axes.
        is_same = cell.T.astype(np.int32)[:, :, None] == self._index.cell.take(point, axis=1)[:, None]
        from_the_end = (is_same * np.arange(slots, 0, -1, dtype=np.int8)[:, None, None, None]).max(0)
        rows = point * (slots + 1) + slots - from_the_end
        return distance[nearest].astype(np.float32), rows.transpose(1, 2, 0)

    def _outlook(self, sight: Sight, own_drive: Array) -> Outlook:
        by_course, by_place, told_db, _ = self._index
        steps, slots = sight.cell.shape
        place, course = self._in_units(sight.place_m), sight.course[:, self.leash]
        present_db = gaps_db(sight.smoothed_dbm[..., 1])[:, None]

        here = np.concatenate([place, COURSE_UNITS * course], axis=1)
        distance, rows = self._nearest(by_course, here, sight.cell, own_drive, self.most)
        told = told_db.take(rows, axis=0)
        matters = (sight.cell[:, None] >= 0) * np.exp(-np.minimum(present_db, told[..., GAP]) / 6)
        misfit_db2 = (matters * (present_db - told[..., GAP]) ** 2).sum(2) / matters.sum(2)
        wide = np.exp(-0.5 * (distance / WIDE_UNITS) ** 2)
        kernels = np.stack([np.exp(-0.5 * distance**2), wide, wide / (1 + misfit_db2 / 4)], axis=1)
        weight = kernels.sum(2)
        sums = kernels @ (told - present_db[..., None]).reshape(steps, self.most, -1)
        means = (sums / (weight[..., None] + PRIOR_WEIGHT)).reshape(steps, len(WEIGHINGS), slots, len(TOLD))

        places, most = len(ONWARD_UNITS), (self.most + 1) // 2
        ahead = np.repeat(place, places, axis=0)
        ahead[:, :2] += (course[:, None] * np.array(ONWARD_UNITS)[:, None]).reshape(-1, 2)
        distance, rows = self._nearest(by_place, ahead, sight.cell.repeat(places, 0), own_drive.repeat(places), most)
        kernels = np.exp(-0.5 * (distance / ONWARD_WIDTH_UNITS) ** 2).reshape(steps, places, most, 1)
        changes_db = told_db[rows, GAP].reshape(steps, places, most, slots) - present_db[:, None]
        onward_weight = kernels.sum(2)
        onward = (kernels * changes_db).sum(2) / (onward_weight + PRIOR_WEIGHT)
        return Outlook(means.swapaxes(1, 2), onward.swapaxes(1, 2), np.hstack([weight, onward_weight[..., 0]]))

    def outlook(self, sight: Sight, own_drive: Array | None = None, threads: int = 1) -> Outlook:
        """``own_drive[step]`` is never a pass of that step, since it would tell the step's own future."""
        steps, slots = sight.cell.shape
        if not len(self.drive):
            ways, places = len(WEIGHINGS), len(ONWARD_UNITS)
            shapes = (steps, slots, ways, len(TOLD)), (steps, slots, places), (steps, ways + places)
            return Outlook._make(np.zeros(shape, np.float32) for shape in shapes)
        own_drive = np.full(steps, -1) if own_drive is None else own_drive
        if steps <= STEPS_AT_ONCE:
            return self._outlook(sight, own_drive)
        blocks = (slice(start, start + STEPS_AT_ONCE) for start in range(0, steps, STEPS_AT_ONCE))
        with ThreadPoolExecutor(threads) as pool:
            parts = pool.map(lambda block: self._outlook(sight.part(block), own_drive[block]), blocks)
        return Outlook._make(map(np.concatenate, zip(*parts, strict=True)))

    def arrays(self) -> dict[str, Array]:
        """Stored numbers are all finite, so a height that is not known becomes a very large one."""
        named = {f"passes.{part.name}": np.asarray(getattr(self, part.name)) for part in fields(self)}
        return named | {"passes.place_m": np.nan_to_num(self.place_m, nan=_NOWHERE)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Any]) -> "Passes":
        unit_m, most, drive, place_m, *rest = (_copied(arrays[f"passes.{part.name}"]) for part in fields(cls))
        return cls(float(unit_m), int(most), drive, np.where(place_m == _NOWHERE, np.nan, place_m), *rest)


def _copied(stored: Any) -> Array:
    """It may be a tensor, whose memory torch moves when it is sent to another process."""
    return np.asarray(stored).copy()


def features(sight: Sight, outlook: Outlook, unit_m: float) -> Array:
    """``[step, candidate, feature]``."""
    steps, slots = sight.cell.shape
    is_real = (sight.cell >= 0)[..., None]
    rise_db = np.where(is_real, sight.rsrp_dbm[..., None], 0) - np.where(is_real, sight.smoothed_dbm[..., 1::2], 0)
    of_step = np.column_stack([sight.rsrp_dbm[:, 0], np.log1p(outlook.weight), np.log1p(sight.stride_m / unit_m)])
    parts = [
        gaps_db(sight.rsrp_dbm)[..., None],
        gaps_db(sight.smoothed_dbm[..., 1:]),
        rise_db,
        np.minimum(sight.age, 3)[..., None],
        sight.is_new[..., None],
        outlook.told_db.reshape(steps, slots, -1),
        outlook.onward_db,
        of_step[:, None].repeat(slots, axis=1),
    ]
    return np.concatenate(parts, axis=-1, dtype=np.float32)


@dataclass(eq=False)
class Networks:
    """Several small networks, each fitted on other drives. A layer is weights ``[network, in, out]`` and biases."""

    layers: list[tuple[Array, Array]]

    def each_q(self, features: Array) -> Array:
        """``[network, step, candidate]``. Only the differences between a step's candidates mean anything."""
        blocks = []
        for start in range(0, len(features), STEPS_AT_ONCE):
            values = features[start : start + STEPS_AT_ONCE].reshape(-1, features.shape[-1])
            for weights, biases in self.layers[:-1]:
                half = 0.5 * (values @ weights + biases)
                values = half + half * np.tanh(half)
            blocks.append(values @ self.layers[-1][0])
        return np.concatenate(blocks, axis=1).reshape(-1, *features.shape[:2])

    def arrays(self) -> dict[str, Array]:
        return {f"layer.{n}.{part}": layer[part] for n, layer in enumerate(self.layers) for part in (0, 1)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Any]) -> "Networks":
        count = sum(name.startswith("layer.") for name in arrays) // 2
        return cls([(_copied(arrays[f"layer.{n}.0"]), _copied(arrays[f"layer.{n}.1"])) for n in range(count)])


class Decision(NamedTuple):
    """How Q becomes event A3: a user changes cell once another's score has led by a margin for some steps.

    Near the point of a handover Q is almost flat, so the tuned A3 rule's own lead is added to it with a small weight.
    """

    margin_db: float
    trigger_steps: int
    filter_weight: float
    handover_cost: float
    margin_share: float = 0.93
    anchor: float = 0.1
    least_weight: float = 0.1
    """Where the passes have less weight than this, the policy is exactly the tuned A3 rule."""

    def a3_score(self, sight: Sight) -> Array:
        if self.filter_weight == 1:
            return sight.rsrp_dbm
        return sight.smoothed_dbm[..., FILTER_WEIGHTS.index(self.filter_weight)]

    def knows(self, outlook: Outlook) -> Array:
        return outlook.weight[:, WIDE] >= self.least_weight

    def terms(self, sight: Sight, q: Array, knows: Array) -> tuple[Array, Array, Array]:
        """The scores ``[step, candidate]``, and each step's margin and steps to trigger."""
        a3_score, pull = self.a3_score(sight), self.anchor * self.handover_cost / max(self.margin_db, 0.5)
        score = np.where(knows[:, None], max(pull, 1e-9) * a3_score - q, a3_score)
        margin = np.where(knows, self.margin_share * self.handover_cost + pull * self.margin_db, self.margin_db)
        return score.astype(np.float32), margin.astype(np.float32), np.where(knows, 1, int(self.trigger_steps))


def terms_of(
    sight: Sight, passes: Passes, networks: Networks, decision: Decision, threads: int = 1
) -> tuple[Array, Array, Array]:
    """As ``Decision.terms``. Without networks, those of A3."""
    if not networks.layers:
        return decision.terms(sight, np.zeros(sight.cell.shape), np.zeros(len(sight.cell), bool))
    outlook = passes.outlook(sight, threads=threads)
    q = networks.each_q(features(sight, outlook, passes.unit_m)).sum(0) / len(networks.layers[0][0])
    return decision.terms(sight, q, decision.knows(outlook))
