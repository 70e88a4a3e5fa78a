"""Logs of users who share the cells, played tick by tick. An agent is a seat, which one user has for the length of a path."""

import heapq
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.handover.costs import sharing_cost, sinr_db
from torchmemq.handover.drives import Drives
from torchmemq.handover.splits import Split
from torchmemq.qlearning.envs.external.copies import Copies, Shown

MAX_ELEMENTS = 2**28


def seats_of(split: Split) -> int:
    """The most users that are ever out together."""
    return max(
        int(side.tick.unique(return_counts=True)[1].max())
        for side in (split.training, split.test)
        if side.tick is not None
    )


def _seated(drives: Drives, seats: int) -> tuple[Tensor, Tensor]:
    """``[moment, seat]``: the steps, or −1, with a last row of none; and whether a moment is the last of its drive."""
    assert drives.tick is not None
    (ticks, moment), path = drives.tick.unique(return_inverse=True), drives.signs.user
    free, seat = [(0, number) for number in range(seats)], torch.empty(int(path[-1]) + 1, dtype=torch.long)
    for first, length, user in sorted(
        zip(moment[drives.starts].tolist(), path.bincount().tolist(), range(len(seat)), strict=True)
    ):
        seat[user] = heapq.heapreplace(free, (first + length, free[0][1]))[1]
    steps = torch.full((len(ticks) + 1, seats), -1).index_put((moment, seat[path]), torch.arange(len(drives)))
    return steps, ticks.diff(append=ticks[:1]) != 1


class CrowdCopies(Copies):
    """An episode starts at a random moment, on the cells of its first choice, and lasts at most to the end of its drive."""

    def __init__(
        self, split: Split, drives: Drives, cost: Tensor, handover_cost: float, copies: int, device: torch.device
    ) -> None:
        self.agents, self.actions, cells = seats_of(split), cost.shape[1], len(drives.cell_names) + 1
        if copies * max(cells * (drives.load_delay + 1), 8 * self.agents * self.actions) > MAX_ELEMENTS:
            raise InputError(
                f"batch_size={copies}: with {self.agents:,} users and {cells - 1:,} cells it is too large. Lower it."
            )
        self.steps, self._last = (table.to(device) for table in _seated(drives, self.agents))
        signs, trained = drives.signs, split.training.position.nan_to_num()
        level = signs.rsrp_dbm.clamp(min=-160)
        named = {
            "cell": signs.cell,
            "rsrp_dbm": level,
            "smoothed_dbm": signs.smoothed_dbm.clamp(min=-160),
            "age": signs.age.long(),
        }
        named |= {
            "position_m": signs.position_m.nan_to_num().float(),
            "heading": signs.heading,
            "action_mask": signs.cell >= 0,
        }
        angle, moved = signs.heading * torch.pi / 4, signs.heading < 8
        place = ((signs.position_m - trained.mean(0)) / trained.std().clamp(min=1)).nan_to_num()
        sinr, trend = (
            sinr_db(signs.rsrp_dbm, drives.pricing.noise_dbm, drives.pricing.isolation).clamp(-40, 40) / 10,
            (level - named["smoothed_dbm"][..., 3]) / 5,
        )
        vector = torch.cat(
            [
                table.float()
                for table in (place, (angle.cos() * moved)[:, None], (angle.sin() * moved)[:, None], sinr, trend)
            ],
            dim=-1,
        )

        def with_nobody(table: Tensor, fill: float = 0) -> Tensor:
            return torch.cat([table, torch.full_like(table[:1], fill)]).to(device)

        self._named = {name: with_nobody(table, -(name == "cell")) for name, table in named.items()}
        self._named["action_mask"][-1, 0] = True
        self._vector, self._cost, self._starts = (
            with_nobody(vector),
            with_nobody(cost),
            with_nobody(drives.starts, True),
        )
        self._handover_cost, self.moment = handover_cost, torch.zeros(copies, dtype=torch.long, device=device)
        self._serving = self.moment.new_full((copies, self.agents), -1)
        self._loads = self.moment.new_zeros(drives.load_delay + 1, copies, cells)
        """The oldest first. The last cell is that of nobody."""

    def restart(self, seed: int, which: Tensor | None) -> None:
        drawn = torch.randint(len(self._last), self.moment.shape, generator=torch.Generator().manual_seed(seed))
        self.start_at(drawn.to(self.moment), torch.ones_like(self.moment, dtype=torch.bool) if which is None else which)

    def start_at(self, moment: Tensor, which: Tensor) -> None:
        self.moment, self._serving = (
            torch.where(which, moment, self.moment),
            self._serving.masked_fill(which[:, None], -1),
        )
        self._loads[:, which] = 0

    def _now(self) -> tuple[Tensor, Tensor]:
        """Each seat's step, and its serving cell, which a new user does not have."""
        step = self.steps[self.moment]
        return step, self._serving.masked_fill(self._starts[step], -1)

    def shown(self) -> Shown:
        step, serving = self._now()
        shown = {name: table[step] for name, table in self._named.items()}
        cell, heard = shown["cell"], self._loads[0]
        serves = (cell == serving[..., None]) & (cell >= 0)
        load = heard.gather(1, (cell % heard.shape[1]).flatten(1)).view_as(cell) * (cell >= 0)
        vector = torch.cat([self._vector[step], serves.float(), load.log1p() / 2], dim=-1)
        return shown | {"load": load, "serving": serving, "active": step >= 0, "observation": vector}

    def slots(self, action: Tensor) -> Tensor:
        """A masked action takes the weakest candidate."""
        return action.minimum(self._named["action_mask"][self.steps[self.moment]].sum(-1) - 1)

    def step(self, action: Tensor) -> tuple[Tensor, Tensor]:
        (step, serving), slot, cells = self._now(), self.slots(action), self._loads.shape[2]
        self._serving = cell = self._named["cell"][step, slot]
        load = torch.zeros_like(self._loads[0]).scatter_add_(1, cell % cells, torch.ones_like(cell))
        paid = self._cost[step, slot] + sharing_cost(load.gather(1, cell % cells)).float()
        self._loads, over = torch.cat([self._loads[1:], load[None]]), self._last[self.moment]
        # At the end of a drive its last moment stands in for the next, to bootstrap from.
        self.moment = self.moment + ~over
        return (paid + self._handover_cost * ((cell != serving) & (serving >= 0))) * (step >= 0), over

    @contextmanager
    def keeping(self, which: Tensor) -> Iterator[None]:
        moment, serving, loads = self.moment, self._serving, self._loads
        yield
        self.moment = torch.where(which, moment, self.moment)
        self._serving = torch.where(which[:, None], serving, self._serving)
        self._loads = torch.where(which[:, None], loads, self._loads)
