"""A handover policy to take away: it decides from one measurement at a time."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchmemq.compute.batch import Batch
from torchmemq.envs.logs.drives import Past
from torchmemq.envs.logs.problem import Frame, LogProblem
from torchmemq.envs.logs.steps import FIX_LASTS_S
from torchmemq.inputs.logs import WEAKEST_DBM
from torchmemq.inputs.names import name_of
from torchmemq.inputs.places import Centre, plane_around
from torchmemq.kernels.dispatch import call_fused
from torchmemq.oracles.hindsight import optimal_policy
from torchmemq.policies.handover import A3Policy, CausalPolicy, EachRun, LoggedPolicy, Timers
from torchmemq.policies.handover_values import MapPolicy, ValuePolicy
from torchmemq.policies.load import LoadPolicy, LoadValuePolicy, RatePolicy
from torchmemq.policies.stored import StoredPolicy
from torchmemq.settings import registry
from torchmemq.settings.config import Config
from torchmemq.settings.errors import InputError
from torchmemq.storage.packing import tensor_text, unpack

_CAUSAL: dict[str, Any] = {
    policy.kind: policy for policy in (ValuePolicy, A3Policy, MapPolicy, RatePolicy, LoadValuePolicy)
}
KINDS = (*_CAUSAL, "logged", "exact")


class Users:
    """Users that measure at the same moments, and all that they remember."""

    def __init__(self, policy: CausalPolicy, count: int, candidates: int) -> None:
        self._policy, self._user = policy, torch.arange(count)
        self._past, self._timers = Past(count, candidates), Timers(count, candidates)

    def step(
        self,
        cell: Tensor,
        rsrp_dbm: Tensor,
        age: Tensor,
        position_m: Tensor,
        serving: Tensor | None,
        price: Tensor | None = None,
    ) -> Tensor:
        """The slot that each should be on. The arguments are as in ``Signs``; ``serving`` is a cell, if it is told.

        ``price`` is taken off each candidate's score.
        """
        signs = self._past.advance(self._user, cell, rsrp_dbm, age, position_m)
        terms, slot = (
            self._policy.terms(signs),
            None if serving is None else call_fused("handover", "slots_of", cell, serving),
        )
        return self._timers.follow(signs, terms if price is None else terms._replace(score=terms.score - price), slot)


class _User:
    def __init__(self, policy: CausalPolicy, candidates: int) -> None:
        self.users, self.fix_age, self.fix = Users(policy, 1, candidates), 0, (math.nan, math.nan)
        self.heard: dict[str, tuple[float, int, Any]] = {}
        """By name: the RSRP, its age, and the cell as the caller wrote it."""


class TrainedHandover:
    """One run's policy, on the CPU. It expects a measurement every ``step_s``."""

    def __init__(self, stored: StoredPolicy, settings: Mapping[str, Any], run: int) -> None:
        if stored.kind not in KINDS:
            raise InputError(
                f"algo={settings['algo']['name']}: its own kind of policy cannot be restored. Read the tensors."
            )
        self.kind, self.settings, self.run, self.tensors = stored.kind, settings, run, unpack(stored.tensors)
        self.step_s, centre = float(self.tensors["step_s"]), self.tensors["centre_degrees"].tolist()
        self.frame = Frame(tensor_text(self.tensors["cell_names"]), Centre(*centre) if centre else None)
        self.candidates, self._numbers = (
            int(self.tensors["spaces"][2]),
            {name: n for n, name in enumerate(self.frame.cell_names)},
        )
        self._causal = _CAUSAL[self.kind].restore(self.tensors) if self.kind in _CAUSAL else None
        self.price = self.tensors.get("price")
        """By a cell's users, if it was trained on users who share the cells."""
        self._users: dict[Any, _User] = {}

    @property
    def causal(self) -> CausalPolicy:
        if self._causal is None:
            raise InputError(
                f"algo={self.settings['algo']['name']}: it reads a whole log, and cannot decide in the field."
            )
        return self._causal

    def number(self, name: str) -> int:
        """A cell's number in the tables. One that training never met gets a new one."""
        return self._numbers.setdefault(name, len(self._numbers))

    def on(self, config: Config) -> tuple[LogProblem, EachRun]:
        """The problem that ``config`` describes, and this policy for it."""
        env = registry.find("env", config.env.name)(config.env, Batch(config.seed, (self.run,)), self.frame)
        test, trained_on = env.splits[0].test, set(tensor_text(self.tensors["trained_on"]))
        seen = any(test.drive_names[drive] in trained_on for drive in test.drive.unique().tolist())
        if config.seed != self.settings["seed"] or (seen and not getattr(config.env, "test_path", None)):
            raise InputError(
                "The policy belongs to its own split of the drives. Keep seed and env.held_out, or give env.test_path."
            )
        if test.step_s != self.step_s:
            raise InputError(
                f"env.step_s={test.step_s:g}: the policy was trained on steps of {self.step_s:g} s. Train anew."
            )
        if self.price is None:
            return env, optimal_policy(env, config.gamma) if self.kind == "exact" else EachRun(
                [self._causal or LoggedPolicy()]
            )
        if not env.settings.shared:
            raise InputError("env.coupling=none: the policy decides by the cells' load. Leave it out, or train anew.")
        return env, EachRun([LoadPolicy(self.causal, self.price, bool(self.tensors["leaders"]))])

    def forget(self, user: Any = None) -> None:
        """The user's next measurement starts a new path."""
        self._users.pop(user, None)

    def decide(
        self,
        rsrp_dbm: Mapping[Any, float],
        position: Any = None,
        serving: Any = None,
        user: Any = None,
        loads: Mapping[Any, int] | None = None,
    ) -> Any:
        """The cell to be on after this measurement, as a key of ``rsrp_dbm``. Call it once for each step.

        Args:
            rsrp_dbm: by cell, on the carrier of training. A cell that is left out is remembered as it was in training.
            position: latitude and longitude, or x and y in metres, as in the logs. ``None`` if there is no fix.
            serving: the cell that serves now; by default the last one decided on.
            user: any key. Each user has its own past.
            loads: under ``env.coupling=load``, how many other users each cell has. A cell that is left out has none.
        """
        if (loads is None) != (self.price is None):
            raise InputError(
                "Give loads if the policy was trained with env.coupling=load and weighs them, and only then."
            )
        if not all(isinstance(own, Integral) and own >= 0 for own in (loads or {}).values()):
            raise InputError(f"The loads {loads} are not all counts of users. Give whole numbers from 0.")
        if wrong := [(cell, level) for cell, level in rsrp_dbm.items() if not WEAKEST_DBM <= level < -1]:
            raise InputError(f"Cell {wrong[0][0]} has an RSRP of {wrong[0][1]}. Give dBm, and leave out sentinels.")
        if position is not None and len(position) != 2:
            raise InputError(f"The position {position} is not two numbers. Give two, or None.")
        own = self._users.get(user) or self._users.setdefault(user, _User(self.causal, self.candidates))
        hold = int(self.settings["env"].get("silence_s", 0) / self.step_s + 1e-4)
        own.heard = {name: (level, age + 1, cell) for name, (level, age, cell) in own.heard.items() if age < hold}
        own.heard |= {name_of(cell): (float(level), 0, cell) for cell, level in rsrp_dbm.items()}
        if not own.heard:
            self.forget(user)
            raise InputError("No cell has been measured lately, so there is none to be on. Give at least one.")
        best = sorted(own.heard.items(), key=lambda item: -item[1][0])[: self.candidates]
        padded = [(self.number(name), level, age) for name, (level, age, _) in best]
        cell, level, age = zip(*padded, *[(-1, -math.inf, 0)] * (self.candidates - len(best)), strict=True)
        place = torch.tensor([self._place(own, position)], dtype=torch.float64)
        told = None if serving is None else torch.tensor([self.number(name_of(serving))])
        price = torch.zeros(1, self.candidates)
        if self.price is not None and loads:
            others = {name_of(cell): load for cell, load in loads.items()}
            for slot, (name, _) in enumerate(best):
                price[0, slot] = self.price[min(others.get(name, 0) + 1, len(self.price) - 1)]
        chosen = own.users.step(
            torch.tensor([cell]), torch.tensor([level]), torch.tensor([age], dtype=torch.int16), place, told, price
        )
        return best[int(chosen)][1][2]

    def _place(self, own: _User, position: Any) -> tuple[float, float]:
        centre, own.fix_age = self.frame.centre, own.fix_age + 1
        if position is not None and self.settings["env"]["positions"] and (any(position) or not centre):
            east, north = plane_around(centre)(position[1], position[0]) if centre else position
            if math.isfinite(east + north):
                own.fix, own.fix_age = (float(east), float(north)), 0
        return own.fix if own.fix_age * self.step_s <= FIX_LASTS_S else (math.nan, math.nan)
