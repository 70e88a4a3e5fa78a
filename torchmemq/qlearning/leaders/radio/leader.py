"""Our leader for wireless networks. ``table.py`` has its sum of terms, and ``fit.py`` fits that to the reports."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.envs.wireless.scene import serving_slots
from torchmemq.qlearning.kernels.radio import BINS
from torchmemq.qlearning.leaders.base import CentralLeader, JointDecision, Leader, LocalValues, NamedLeader, Report
from torchmemq.qlearning.leaders.radio.fit import RadioFit
from torchmemq.qlearning.leaders.radio.table import RadioTable
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.memq.afterstates import AfterstateValues
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.runs.interfaces import Part


class RadioLeader(NamedLeader):
    kind = "led"
    saved: ClassVar[tuple[str, ...]] = ("joint", "fit")
    saved_as: ClassVar[Mapping[str, str]] = {"fit": "reports"}
    saved_in_owner = True

    def __init__(self, joint: RadioTable, fit: RadioFit | None = None, gamma: float = 0.0) -> None:
        """Make the leader, which without a ``fit`` only decides."""
        self.joint, self.fit, self._gamma = joint, fit, gamma
        self.reads_targets = gamma > 0
        self.loaded()

    @classmethod
    def from_settings(cls, config: Config, schedules: Schedules, env: EnvironmentView) -> "RadioLeader":
        table = RadioTable(cast(Any, env).radio_plan())
        fit = RadioFit(table, config.cousins, config.learning.min_visits, config.trainer.steps)
        return cls(table, fit, config.discount)

    @classmethod
    def part(cls, config: Config) -> Part:
        description = "Its table is a sum of one term for each TX, by the interference that the TX would hear."
        return Part("Leader", "radio", "ours", description)

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        """Beside the smooth cousin, the coarse cousins' squares serve only the terms of the future."""
        has_squares = cls._fits_future(config) or not config.cousins.has("smooth")
        of_squares = ("cousins.grids_m", "cousins.shrink") if has_squares else ()
        return *super().settings_read(config), "cousins.models", *of_squares

    @classmethod
    def _fits_future(cls, config: Config) -> bool:
        return config.discount > 0

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        env: Any = config.env
        cells = spaces.states // (env.arss_bins * serving_slots(env, spaces.actions))
        return cells * spaces.actions * BINS * 44

    def loaded(self) -> None:
        self._searched: tuple[Tensor, JointDecision] | None = None

    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        """Search each state once, for the target of the step that leads to it and for the action in it."""
        if self._searched is not None and self._searched[0] is state:
            return self._searched[1]
        return self.joint.least(state, coordinated)

    def learn(self, report: Report, step: int) -> None:
        """Take in Table II's joint target, as one part for each TX."""
        next_decision, future = report.next_decision, None
        assert self.fit is not None
        assert next_decision.terms is not None
        if self._gamma:
            future = rules.future_shares(next_decision.given, next_decision.terms, report.next_local_value, self._gamma)
        self.fit.record(report.state, report.action, report.cost, future, report.coordinated)
        self._searched = report.next_state, next_decision
        if self.fit.is_due(step):
            self.fit.refit()
            self._searched = None

    def values(self, state: Tensor, action: Tensor, absent: Tensor, coordinated: Tensor) -> Tensor:
        return self.joint.read(state, action, absent, coordinated)

    def covers(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> Tensor:
        return coordinated & self.joint.ready[:, None]

    def without_cousins(self) -> Leader:
        assert self.fit is not None
        return RadioLeader(self.fit.table_without_cousins())

    def measures(self, agents: int) -> dict[str, Tensor]:
        return self.joint.measures(agents)

    def export(self, run: int) -> dict[str, Tensor]:
        return self.joint.export(run)


class CentralRadioLeader(RadioLeader, CentralLeader):
    """The leader of ``central_memq``. It sees every move, so its terms of the future are a MEMQ ensemble over the moves."""

    saved = ("afterstates",)
    fit: RadioFit

    def __init__(self, joint: RadioTable, fit: RadioFit, afterstates: AfterstateValues) -> None:
        super().__init__(joint, fit)
        self.afterstates = afterstates

    @classmethod
    def from_settings(cls, config: Config, schedules: Schedules, env: EnvironmentView) -> "CentralRadioLeader":
        plan = cast(Any, env).radio_plan()
        table = RadioTable(plan)
        fit = RadioFit(table, config.cousins, config.learning.min_visits, config.trainer.steps)
        learning = config.cousins, config.discount, schedules, env.batch
        return cls(table, fit, AfterstateValues(*learning, plan.station, plan.valid, handover=plan.serving_slots > 1))

    @classmethod
    def _fits_future(cls, config: Config) -> bool:
        return False

    def start(self, value: Tensor) -> None:
        self.afterstates.fill(sum_in_order(value) / value.shape[-1])

    def learn_everywhere(self, state: Tensor, action: Tensor, cost: Tensor, next_state: Tensor, step: int) -> None:
        everywhere = torch.ones_like(state[..., 0], dtype=torch.bool)
        self.fit.record(state, action, cost, None, everywhere)
        self.afterstates.record(self.joint.cells(state)[0], self.joint.cells(next_state)[0])
        if self.fit.is_due(step):
            self.fit.refit()
            self.afterstates.sweep(self.fit.usual_costs(), self.joint.handover, step)
            self.joint.future_by_link.copy_(self.afterstates.ahead())

    def measures(self, agents: int) -> dict[str, Tensor]:
        return self.afterstates.measures() | super().measures(agents)
