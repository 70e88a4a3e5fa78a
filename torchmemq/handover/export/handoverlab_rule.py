"""A stored handover policy as a HandoverLab rule, found through the entry point ``handoverlab.rules``."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from handoverlab.rules import BaselineRule

from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.kernels.scans import strongest
from torchmemq.handover.policies.deciding import Users
from torchmemq.runs.stored import load_policy, read_stored

_OF_THE_MAP = ("layout.", "ntn.", "radio.")


class TorchmemqRule(BaselineRule):
    """``policy`` is a run's folder. By default a world gets the run that was trained on its map.

    The rule sees what the policy saw in training: unfiltered RSRP, the position and the serving cell.
    """

    def __init__(self, policy: str | Path, run: int | None = None, name: str = "torchmemq") -> None:
        super().__init__(name)
        self.policy, self.run = str(policy), run

    def params(self) -> dict[str, Any]:
        return {"policy": self.policy, "run": self.run}

    def reset(self, ctx: Any) -> None:
        super().reset(ctx)
        stored, settings = read_stored(self.policy, 0)
        run = (ctx.seed - settings["seed"]) * ("card" in settings["env"]) if self.run is None else self.run
        if self.run is None and not 0 <= run < settings["runs"]:
            raise InputError(
                f"{self.policy}: it was trained on the maps of seeds {settings['seed']} to "
                f"{settings['seed'] + settings['runs'] - 1}, not {ctx.seed}. Use one of these, or give the rule a run."
            )
        trained = load_policy(self.policy, run)
        if stored.job != "handover" or trained.frame.centre:
            raise InputError(f"{self.policy}: this is no handover policy in metres. Train one with env=cellular.")
        self._check_map(settings["env"], ctx.scenario)
        if trained.price is not None:
            raise InputError(
                f"{self.policy}: it decides by load, which HandoverLab's rules cannot see. Train without env.coupling."
            )
        if abs(trained.step_s - ctx.measurement_period_s) > 1e-9:
            raise InputError(
                f"{self.policy}: it was trained on steps of {trained.step_s:g} s, and the scenario measures every "
                f"{ctx.measurement_period_s:g} s. Train anew."
            )
        shape, self._each = (ctx.n_users, trained.candidates), np.arange(ctx.n_users)
        self._arrays: list[Any] = [np.zeros(shape, kind) for kind in (np.int64, np.float32, np.int16)]
        self._arrays += [np.zeros((ctx.n_users, 2)), np.zeros(ctx.n_users, np.int64)]
        self._tensors: list[Any] = list(map(torch.from_numpy, self._arrays))
        """The arguments of ``Users.step``. They are filled in place, which is quicker than making them anew."""
        self._numbers = np.array([*(trained.number(str(cell)) for cell in range(ctx.n_sites)), -1])
        self._users, self._candidates = Users(trained.causal, ctx.n_users, trained.candidates), trained.candidates
        self._blind = 0.0 if settings["env"]["positions"] else np.nan

    def _check_map(self, env: Mapping[str, Any], scenario: Any) -> None:
        """A policy knows cells by their numbers, which mean other cells in another layout."""
        from torchmemq.handover.logs.simulated import scenario_of

        if "card" not in env:
            return
        try:
            trained_on = scenario_of(env["card"], flatten(env["scenario"]))
        except InputError:
            warnings.warn(f"{self.policy}: its card {env['card']} is gone, so the map cannot be checked.", stacklevel=1)
            return
        ours, theirs = (flatten(own.to_dict(full=True)) for own in (trained_on, scenario))
        differing = [name for name in ours if name.startswith(_OF_THE_MAP) and ours[name] != theirs.get(name)]
        if not differing:
            return
        name = min(differing)
        cause = (
            f"{self.policy}: it was trained on the card {env['card']} with {name}={ours[name]}, "
            f"and this is {scenario.name} with {theirs.get(name)}."
        )
        if self.run is None and name.startswith("layout."):
            raise InputError(f"{cause} Train on this card, or give the rule a run to try it all the same.")
        warnings.warn(f"{cause} What it learned of the map may not hold.", stacklevel=1)

    def a3_offsets(self, obs: Any) -> float:
        return 0.0

    def time_to_trigger(self, obs: Any) -> float:
        return 0.0

    def entering(self, obs: Any, offsets: Any) -> tuple[Any, Any]:
        number, level, _, position_m, serving = self._arrays
        cell, level[:] = strongest(obs.l1_dbm, self._candidates)
        number[:], serving[:] = self._numbers[cell], self._numbers[obs.serving]
        position_m[:, 0], position_m[:, 1] = obs.x + self._blind, obs.y
        wanted = cell[self._each, self._users.step(*self._tensors).numpy()]
        chosen = np.zeros(obs.gap_db.shape)
        chosen[self._each, wanted] = wanted >= 0
        return chosen > 0, chosen
