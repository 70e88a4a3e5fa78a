"""A family is a user's simulator with parameters that are known only to lie in a range."""

import copy
import inspect
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.cousins import calibration, sources
from torchmemq.qlearning.cousins.base import Samples, SparseCousin
from torchmemq.qlearning.cousins.twin import SAMPLES, checked_budget
from torchmemq.qlearning.envs.external.seat import brief
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.tables.sparse_model import SparseModel, end_to_end, mixed_rows

MOST_PARAMETERS = 4
"""Each one doubles the simulators that are read."""


def _checked_range(name: str, given: Any) -> tuple[float, float]:
    is_pair = isinstance(given, tuple | list) and len(given) == len(("low", "high"))
    if not is_pair or not all(isinstance(end, Real) and math.isfinite(end) for end in given) or given[0] >= given[1]:
        raise InputError(f"{name}={brief(given)}: give a range as two finite numbers, the lower one first.")
    return float(given[0]), float(given[1])


class Family(SparseCousin):
    """A twin that finds its parameters from the real samples. ``measures`` has them, with their 95% intervals.

    The simulator is read when the agent is made: at 8 values of one parameter, and at twice as many for each further one.

    Args:
        make: takes the parameters by name, and returns anything that a ``Twin`` takes.
        samples: how many steps to take in each simulator that has no model.
        ranges: the lowest and the highest value of each parameter.
    """

    saved = ("_estimates", "_shares")
    _stacked: SparseModel
    """The members' models end to end, on the device."""

    def __init__(
        self,
        make: Callable[..., Any],
        /,
        *,
        samples: int = SAMPLES,
        name: str = "family",
        **ranges: tuple[float, float],
    ) -> None:
        if not 1 <= len(ranges) <= MOST_PARAMETERS:
            raise InputError(
                f"The {name} has {len(ranges)} ranges. Give from 1 to {MOST_PARAMETERS}, such as demand=(2, 8)."
            )
        self._ranges = {parameter: _checked_range(parameter, given) for parameter, given in ranges.items()}
        try:
            inspect.signature(make).bind(**ranges)
        except (TypeError, ValueError) as error:
            cause = f"The {name}: {error}."
            raise InputError(f"{cause} Give a function that makes a simulator from {', '.join(ranges)}.") from None
        self._make: Any = make
        self._budget, self._name = checked_budget(samples), str(name)
        self._members = calibration.design(len(ranges))
        self._estimates, self._shares = calibration.before_any_sample(self._members)
        self._on_cpu: SparseModel | None = None
        self.samples_taken = 0

    @property
    def name(self) -> str:
        return self._name

    @property
    def is_twin(self) -> bool:
        return True

    def __deepcopy__(self, memo: Any) -> "Family":
        """Share the members' models, which never change."""
        family = copy.copy(self)
        family._estimates, family._shares = self._estimates.clone(), self._shares.clone()
        return family

    def _in_own_units(self, scaled: Tensor) -> dict[str, list[float]]:
        """Turn ``scaled[parameter, k]``, which lie between 0 and 1, into values of the parameters."""
        return {
            name: torch.lerp(values.new_tensor(low), values.new_tensor(high), values).tolist()
            for (name, (low, high)), values in zip(self._ranges.items(), scaled, strict=True)
        }

    def _read(self, env: EnvironmentView) -> SparseModel:
        values, models = self._in_own_units(self._members.T), []
        for member in range(len(self._members)):
            source = sources.checked(self._make(**{name: of_members[member] for name, of_members in values.items()}))
            models.append(sources.read(source, env, self._budget, member))
            sources.check_sizes(self.name, models[-1].sizes, env.spaces[1:3])
        self.samples_taken = sum(model.samples for model in models)
        return end_to_end(models)

    def for_problem(self, env: EnvironmentView, run: int) -> "Family":
        if self._on_cpu is None:
            self._on_cpu, self._make = self._read(env).to(torch.device("cpu")), None
        sources.check_sizes(self.name, self._on_cpu.sizes, env.spaces[1:3])
        family = copy.deepcopy(self)
        family._stacked = self._on_cpu.to(env.batch.device)
        return family

    def fit(self, samples: Samples) -> None:
        assert self._on_cpu is not None
        self._estimates, self._shares = calibration.calibrated(self._on_cpu, self._members, samples.cpu())

    def _rows_and_shares(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Return each pair's rows ``[n, member]`` in the members that have a share, and those shares where they know it."""
        (states, actions), member = self._stacked.sizes, self._shares.nonzero()[:, 0]
        rows = (state * actions + action)[:, None] + member.to(state.device) * states * actions
        is_known = self._stacked.first[rows + 1] > self._stacked.first[rows]
        return rows, self._shares[member].float().to(state.device) * is_known

    def knows(self, state: Tensor, action: Tensor) -> Tensor:
        return self._rows_and_shares(state, action)[1].any(-1)

    def sparse_prediction(self, state: Tensor, action: Tensor, sizes: tuple[int, int]) -> SparseModel:
        rows, shares = self._rows_and_shares(state, action)
        return mixed_rows(self._stacked, rows, shares / shares.sum(-1, keepdim=True).clamp(min=1e-30))

    def measures(self) -> dict[str, float]:
        """Return each parameter's estimate under its name, and its interval with the endings ``_low`` and ``_high``."""
        return {
            name + ending: value
            for name, values in self._in_own_units(self._estimates).items()
            for ending, value in zip(("", "_low", "_high"), values, strict=True)
        }
