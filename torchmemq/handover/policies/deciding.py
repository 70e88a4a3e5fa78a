"""A fitted policy in the field: it decides from one measurement at a time."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.inputs.names import name_of
from torchmemq.core.inputs.places import plane_around
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.logs.sites import KnownSites
from torchmemq.handover.logs.values import known_name
from torchmemq.handover.policies.base import CausalPolicy, HandoverPolicy
from torchmemq.handover.portable import Heard, Memory, in_space, is_level
from torchmemq.handover.signs import Past
from torchmemq.handover.splits import Frame

_NO_FIX, _NO_CELL = (math.nan, math.nan), Heard(None, -math.inf, 0)


def _number(value: Any) -> float:
    """NaN for what is missing."""
    try:
        return float(value)
    except (TypeError, ValueError):
        if not known_name(value):
            return math.nan
        raise InputError(f"{value!r} is no number. Give levels in dBm and positions as numbers, or None.") from None


class Users:
    """Users that measure at the same moments, and all that they remember."""

    def __init__(self, policy: CausalPolicy, count: int, candidates: int) -> None:
        self._policy, self._user = policy, torch.arange(count)
        self._past, self._timers = Past(count, candidates, policy.filter_weights()), policy.timers(count, candidates)

    def step(
        self,
        cell: Tensor,
        rsrp_dbm: Tensor,
        age: Tensor,
        position_m: Tensor,
        serving: Tensor | None,
        price: Tensor | None = None,
        height_m: Tensor | None = None,
    ) -> Tensor:
        """The slot that each should be on. The arguments are as in ``Signs``; ``serving`` is a cell, if it is told.

        ``price`` is taken off each candidate's score.
        """
        signs = self._past.advance(self._user, cell, rsrp_dbm, age, position_m, height_m)
        terms = self._policy.terms(signs)
        if price is not None:
            terms = terms._replace(score=terms.score - price)
        return self._timers.follow(signs, terms, None if serving is None else SCANS.slots_of(cell, serving))


class Decider:
    """On the CPU. It expects a measurement every ``step_s``."""

    silence_s = fix_lasts_s = 0.0
    """For how long a cell's last RSRP, and the last fix, are kept. In the steps of ``Drives`` that is done already."""
    uses_positions = True
    sites: KnownSites | None = None
    """Tells apart the cells that have one PCI, by where the user is."""

    def __init__(self, name: str, policy: HandoverPolicy | None, frame: Frame, candidates: int, step_s: float) -> None:
        self.frame, self.candidates, self.step_s = frame, candidates, step_s
        self._name, (self._causal, self.price) = name, policy.in_the_field() if policy else (None, None)
        self._numbers = {cell: number for number, cell in enumerate(frame.cell_names)}
        self._users: dict[Any, tuple[Memory, Users]] = {}

    @property
    def causal(self) -> CausalPolicy:
        if self._causal is None:
            raise InputError(f"algo={self._name}: it reads a whole log, and cannot decide in the field.")
        return self._causal

    @property
    def hold_steps(self) -> int:
        return int(self.silence_s / self.step_s + 1e-4)

    def number(self, name: str) -> int:
        """A cell's number in the tables. One that training never met gets a new one."""
        return self._numbers.setdefault(name, len(self._numbers))

    def forget(self, user: Any = None) -> None:
        """The user's next measurement starts a new path."""
        self._users.pop(user, None)

    @with_usual_defaults
    def decide(
        self,
        rsrp_dbm: Mapping[Any, float],
        position: Any = None,
        serving: Any = None,
        user: Any = None,
        loads: Mapping[Any, int] | None = None,
        height_m: float | None = None,
    ) -> Any:
        """The cell to be on after this measurement, as a key of ``rsrp_dbm``. Call it once for each step.

        Args:
            rsrp_dbm: by cell, on the carrier of training. A cell that is left out is remembered as it was in training.
                Sentinels and missing values count as left out, as they do in logs.
            position: latitude and longitude, or x and y in metres, as in the logs. ``None`` if there is no fix.
            serving: the cell that serves now; by default the last one decided on.
            user: any key. Each user has its own past.
            loads: under ``env.coupling=load``, how many other users each cell has. A cell that is left out has none.
            height_m: as in the logs, if they had one.
        """
        self._check(rsrp_dbm, position, loads)
        if user not in self._users:
            self._users[user] = Memory(), Users(self.causal, 1, self.candidates)
        memory, users = self._users[user]
        place = torch.tensor([self._place(memory, position)], dtype=torch.float64)
        # A step of Drives already has the cells that are held, with their ages.
        hold, ages = (0, rsrp_dbm.age) if hasattr(rsrp_dbm, "age") else (self.hold_steps, {})
        reports = ((name_of(key), Heard(key, _number(given), ages.get(key, 0))) for key, given in rsrp_dbm.items())
        if not (best := memory.hear(reports, hold, self._number_at)[: self.candidates]):
            self.forget(user)
            raise InputError("No cell has been measured lately, so there is none to be on. Give at least one.")
        candidates = [memory.heard[name] for name in best]
        _, level, age, cell = zip(*candidates, *[_NO_CELL] * (self.candidates - len(best)), strict=True)
        told = torch.tensor([memory.heard.get(known_name(serving), _NO_CELL).number]) if known_name(serving) else None
        price = torch.zeros(1, self.candidates)
        if self.price is not None and loads:
            others = {name_of(key): load for key, load in loads.items()}
            for slot, name in enumerate(best):
                price[0, slot] = self.price[min(others.get(name, 0) + 1, len(self.price) - 1)]
        measured = torch.tensor([cell]), torch.tensor([level]), torch.tensor([age], dtype=torch.int16)
        height = torch.tensor([_number(getattr(rsrp_dbm, "height_m", None) if height_m is None else height_m)])
        return candidates[int(users.step(*measured, place, told, price, height))].key

    def _check(self, rsrp_dbm: Mapping[Any, float], position: Any, loads: Mapping[Any, int] | None) -> None:
        if (loads is None) != (self.price is None):
            raise InputError(
                "Give loads if the policy was trained with env.coupling=load and weighs them, and only then."
            )
        if not all(isinstance(load, Integral) and load >= 0 for load in (loads or {}).values()):
            raise InputError(f"The loads {loads} are not all counts of users. Give whole numbers from 0.")
        numbers = {cell: _number(level) for cell, level in rsrp_dbm.items()}
        in_other_unit = [(cell, level) for cell, level in numbers.items() if 0 < level < 127]
        if in_other_unit and not any(map(is_level, numbers.values())):
            raise InputError("Cell {} has an RSRP of {:g}. Give dBm, which are negative.".format(*in_other_unit[0]))
        if position is not None and len(position) != 2:
            raise InputError(f"The position {position} is not two numbers. Give two, or None.")

    def _number_at(self, name: str, position: Any) -> int:
        if self.sites:
            point_m = np.zeros(3) if position is None else in_space(np.array(position), degrees=bool(self.frame.centre))
            name = self.sites.name_at(name, np.stack([point_m, point_m]))
        return self.number(name)

    def _in_metres(self, position: Any) -> tuple[float, float]:
        centre = self.frame.centre
        return tuple(plane_around(centre)(position[1], position[0]) if centre else position)

    def _place(self, memory: Memory, position: Any) -> tuple[float, float]:
        given = _NO_FIX if position is None else tuple(map(_number, position))
        place_m = self._in_metres(given)
        is_fix = self.uses_positions and (any(given) or not self.frame.centre) and math.isfinite(sum(place_m))
        fix = memory.locate(given if is_fix else None, self.step_s, self.fix_lasts_s)
        return place_m if is_fix else _NO_FIX if fix is None else self._in_metres(fix)
