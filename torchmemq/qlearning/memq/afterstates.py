"""MEMQ on the post-decision state: the value U(cell, station) of having joined a station, before the next move.

Motion does not depend on the action, so one model of moves between cells serves every action and every TX.

    V(cell, serving) = min over a of  cost[cell, a] + handover·[a is not serving] + γ·U(cell, station of a)
    U⁽ⁿ⁾(cell, station) = Σ P̂ⁿ(cell′ | cell) · V⁽ⁿ⁾(cell′, station)
"""

import copy
import math

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.config import CousinSettings
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.memq.coverage import best_orders
from torchmemq.qlearning.memq.ensemble import cousin_weight
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.memq.weighting import Batched, make_weighting
from torchmemq.qlearning.tables.ptt import EstimatedPTT


class AfterstateValues(Stateful):
    """The tables are shared by all TXs, so they have the first agent's cousins. Without handover one column will do."""

    saved = ("moves", "tables", "ensemble", "orders", "weighting", "_last_step")

    def __init__(
        self,
        settings: CousinSettings,
        gamma: float,
        schedules: Schedules,
        batch: Batch,
        station: Tensor,
        valid: Tensor,
        *,
        handover: bool,
    ) -> None:
        self._settings, self._gamma, self._schedules = settings, gamma, schedules
        # Column 0 stands for no station.
        self._column, self._valid = (station + 1) * handover, valid
        self.moves, self._last_step = EstimatedPTT(batch, 1, station.shape[1]), -1
        self.orders = torch.tensor([1, *settings.orders_by_agent(1)[0]], device=batch.device).repeat(batch.runs, 1)
        self.ensemble = torch.zeros(*station.shape[:2], int(self._column.max()) + 1, device=batch.device)
        self.weighting = make_weighting(settings.weighting, batch.runs)
        self.tables = [torch.zeros_like(self.ensemble) for _ in self.orders[0]]

    def fill(self, value: Tensor) -> None:
        for table in (*self.tables, self.ensemble):
            table.copy_(value[:, None, None])

    def record(self, cell: Tensor, next_cell: Tensor) -> None:
        cell, next_cell = cell.flatten(1)[..., None], next_cell.flatten(1)[..., None]
        self.moves.record(cell, torch.zeros_like(cell), torch.zeros_like(cell, dtype=torch.float32), next_cell)

    def ahead(self, table: Tensor | None = None) -> Tensor:
        """γ·U as ``[run, cell, action]``, of the ensemble unless another table is given."""
        return (self.ensemble if table is None else table).gather(-1, self._column) * self._gamma

    def sweep(self, cost: Tensor, handover: Tensor, step: int) -> None:
        """Make one expected backup of every environment's table, and then refresh the ensemble."""
        cell, settings = self.moves.seen().state, self._settings
        if (
            settings.choose_from
            and self._last_step < math.ceil(settings.pilot_share * self._schedules.horizon) - 1 <= step
        ):
            self.orders[:, 1:] = best_orders(self.moves, cell >= 0, self._gamma, settings)[:, 0]
        run, pair = (cell[..., 0] >= 0).nonzero(as_tuple=True)
        for table, order in zip(self.tables, self.orders.T, strict=True):
            staying = (cost + self.ahead(table)).masked_fill(~self._valid, torch.inf)
            changing = (staying.amin(-1, keepdim=True) + handover[:, None, None]).expand_as(table)
            backed_up = self.moves.expect(changing.scatter_reduce(-1, self._column, staying, "amin"), order[:, None])
            table[run, cell[run, pair, 0]] = backed_up[run, pair]
        values, weights = self._weighed(self.weighting, step)
        keep = self._schedules.kept(self._last_step + 1, step + 1)
        at = run, cell[run, pair, 0]
        self.ensemble[at] = rules.ensemble(self.ensemble[at], values[run, pair], weights[run, 0], keep)
        self._last_step = step

    def _weighed(self, weighting: Batched, step: int) -> tuple[Tensor, Tensor]:
        """Return each environment's values ``[run, cell seen, column, environment]``, and its weight."""
        cell = self.moves.seen().state
        values = torch.stack([table.take_along_dim(cell.clamp(min=0), dim=1) for table in self.tables], dim=-1)
        states = cell.expand_as(values[..., 0]).flatten(1)[..., None, None]
        return values, weighting.of_all(values.flatten(1, 2)[:, :, None], states, self._schedules.tau(step))

    def measures(self) -> dict[str, Tensor]:
        return {
            "cousin_weight": cousin_weight(self._weighed(copy.deepcopy(self.weighting), max(0, self._last_step))[1])
        }
