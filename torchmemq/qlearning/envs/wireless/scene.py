"""The parts of a network that never change, and what follows from them at given positions."""

import inspect
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from torchmemq.core.coarse import digits
from torchmemq.core.compute.batch import Generator
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.registry import imported
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.wireless.costs import paper_cost
from torchmemq.qlearning.envs.wireless.grid import Grid
from torchmemq.qlearning.envs.wireless.layout import coverage
from torchmemq.qlearning.envs.wireless.radio_plan import RadioPlan
from torchmemq.qlearning.envs.wireless.settings import PatchySettings, RadioSettings
from torchmemq.qlearning.kernels import radio


def bin_edges_mw(settings: RadioSettings) -> tuple[Tensor, int]:
    """Return the edges between ARSS bins, and the one above which a TX raises an alert. The nearest edge is moved there."""
    edges_db = torch.linspace(-60, -10, settings.arss_bins + 1, dtype=torch.float64)[1:-1]
    edges = (settings.nt - 1) * 10 ** (edges_db / 10)
    alert_db = settings.threshold_db if settings.alert_db is None else settings.alert_db
    nearest = int((edges_db - alert_db).abs().argmin())
    edges[nearest] = (settings.nt - 1) * 10 ** (alert_db / 10)
    return edges, nearest


def serving_slots(settings: RadioSettings, actions: int) -> int:
    return actions + 1 if settings.handover_cost else 1


class Scene:
    """The grid, the stations and the radio of a batch of runs.

    A local state is ``(cell·bins + ARSS bin)·slots + slot``. Without handover there is one slot. With it, the slot is
    the action that keeps the serving station, or one past the last action if that station is no candidate here.
    """

    def __init__(
        self,
        settings: RadioSettings,
        grid: Grid,
        stations: Tensor,
        device: torch.device,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.settings, self.grid, self.stations = settings, grid, stations
        cover = coverage(grid, stations, settings.candidates)
        self.station, self.valid = cover.station.to(device).contiguous(), cover.valid.to(device)
        self.distance_m = cover.distance_m.to(device, dtype)
        self.offsets_m = grid.offsets_m().to(device, torch.float32)
        self.gain_mw = radio.received_mw(grid.offsets_m(), settings.path_loss_exponent).to(device, dtype)
        assumed_exponent = settings.assumed_exponent or settings.path_loss_exponent
        self.assumed_gain_mw = radio.received_mw(grid.offsets_m(), assumed_exponent).to(device, dtype)
        edges, self._threshold_edge = bin_edges_mw(settings)
        self._edges_mw = edges.to(device, torch.float32)
        self._no_keys = torch.zeros(len(stations), dtype=torch.long, device=device)
        self.serving_slots = serving_slots(settings, self.valid.shape[-1])
        self.states_per_cell = settings.arss_bins * self.serving_slots
        self.has_outage = bool((self.station < 0).any())
        self.every_station_is_an_action = self.valid.shape[-1] == stations.shape[1] and not self.has_outage
        self.nearest = self.distance_m.masked_fill(~self.valid, torch.inf).argmin(-1)
        """``[run, cell]``: the action that joins the nearest covering station."""
        self.neighbours = 0
        self.feature_sizes = (grid.width, grid.height, settings.arss_bins, self.serving_slots)[
            : 3 + (self.serving_slots > 1)
        ]

    @cached_property
    def _cost(self) -> Any:
        name = self.settings.cost
        cost = paper_cost if name == "paper" else imported("env.cost", name)
        try:
            inspect.signature(cost).bind("distance_m", "interference_mw", "settings")
        except (TypeError, ValueError):
            raise InputError(f"env.cost={name}: name a function of (distance_m, interference_mw, settings).") from None
        return cost

    def exact(self, runs: slice = slice(None)) -> "Scene":
        """Copy some of the runs to float64 on the CPU, for scoring."""
        return Scene(self.settings, self.grid, self.stations[runs], torch.device("cpu"), torch.float64)

    def plan(self) -> RadioPlan:
        one_channel = self.settings.coupling == "aggregate"
        return RadioPlan(
            self.station,
            self.valid,
            one_channel,
            self.assumed_gain_mw,
            self.grid.points_m(),
            self.states_per_cell,
            self.serving_slots,
        )

    def cache_key(self) -> tuple[str, Grid, Tensor]:
        return self.settings.model_dump_json(exclude={"alert_db", "assumed_exponent"}), self.grid, self.stations

    def action_mask(self) -> Tensor:
        """Return the valid actions as ``[run, 1, state, action]``."""
        return self.valid.repeat_interleave(self.states_per_cell, dim=1)[:, None]

    def at(self, table: Tensor, position: Tensor) -> Tensor:
        """Read ``[run, batch, agent, action]`` from a table ``[run, cell, action]``."""
        runs, cells = table.shape[:2]
        row = self.grid.cell(position) + torch.arange(0, runs * cells, cells, device=table.device)[:, None, None]
        return table.flatten(0, 1).index_select(0, row.flatten()).view(*row.shape, *table.shape[2:])

    def sense(self, position: Tensor, noise: Generator | None = None, first_step: int = 0) -> Observation:
        """Return what TXs observe at ``position[step, run, stream, agent, 2]``: with ranging noise if there is a generator.

        With handover, each is taken to be served by its nearest station; ``with_serving`` changes that.
        """
        settings = self.settings
        noise_m, keys = (settings.ranging_noise_m, noise.keys) if noise else (0.0, self._no_keys)
        channel = self.offsets_m, noise_m, settings.path_loss_exponent, self._edges_mw, self._threshold_edge + 1
        state, coordinated, arss_mw, *heard = radio.measure(position, *channel, self.neighbours, keys, first_step)
        if self.serving_slots > 1:
            run = torch.arange(len(self.nearest), device=state.device)[:, None, None]
            state = state * self.serving_slots + self.nearest[run, self.grid.cell(position)]
        return Observation(state, coordinated, position, arss_mw, *heard[: 2 * bool(self.neighbours)])

    def sense_now(self, position: Tensor) -> Observation:
        """Do what ``sense`` does for one step, without noise."""
        return Observation._make(None if part is None else part[0] for part in self.sense(position[None]))

    def features(self, state: Tensor) -> Tensor:
        """Return ``[..., feature]``: x, y, the ARSS bin and, with handover, the serving slot."""
        return torch.stack(digits(state, self.feature_sizes), dim=-1)

    def observation_of(self, state: Tensor) -> Observation:
        """Return as much of an observation as the local states hold."""
        features = self.features(state)
        return Observation(state, features[..., 2].amax(-1) > self._threshold_edge, features[..., :2])

    def with_serving(self, state: Tensor, position: Tensor, serving: Tensor) -> Tensor:
        """Return the local states, had the TXs been served by these stations."""
        kept, slot = (self.at(self.station, position) == serving[..., None]).max(-1)
        return self.with_slots_of(state, slot.masked_fill(~kept, self.serving_slots - 1))

    def with_slots_of(self, state: Tensor, other: Tensor) -> Tensor:
        return state if self.serving_slots == 1 else state - state % self.serving_slots + other % self.serving_slots

    def changes(self, state: Tensor, action: Tensor) -> Tensor:
        """Flag the actions that are handovers, in a network that charges for them."""
        return action != state % self.serving_slots

    def unmasked(self, position: Tensor, action: Tensor) -> Tensor:
        """Replace a masked action by that of the farthest covering station, for libraries that may ignore masks."""
        return self._unmasked.gather(
            1, torch.add(action, self.grid.cell(position), alpha=self.valid.shape[-1]).flatten(1)
        ).view_as(action)

    @cached_property
    def _unmasked(self) -> Tensor:
        each, farthest = (
            torch.arange(self.valid.shape[-1], device=self.valid.device),
            (self.distance_m * self.valid).argmax(-1),
        )
        return torch.where(self.valid, each, farthest[..., None]).flatten(1)

    def joined(self, position: Tensor, action: Tensor) -> Tensor:
        return self.at(self.station, position).gather(-1, action[..., None])[..., 0]

    def links(self, position: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the station, the distance in metres and the true interference in mW, each ``[run, batch, agent]``."""
        choice = torch.add(action, self.grid.cell(position), alpha=self.valid.shape[-1]).flatten(1)
        station = self.station.flatten(1).gather(1, choice).view_as(action)
        distance_m = self.distance_m.flatten(1).gather(1, choice).view_as(action)
        channel = station if self.settings.coupling == "cochannel" else torch.zeros_like(station)
        return station, distance_m, radio.interference(position, self.gain_mw, channel)

    def link_cost(self, station: Tensor, distance_m: Tensor, interference_mw: Tensor) -> Tensor:
        """Return the cost of links. The arguments broadcast."""
        cost = self._cost(distance_m, interference_mw, self.settings)
        if self._cost is not paper_cost and not cost.isfinite().all():
            raise InputError(
                f"env.cost={self.settings.cost}: it gave NaN or infinity. Return finite costs for all distances."
            )
        return (
            cost.masked_fill(station < 0, cast(PatchySettings, self.settings).outage_cost) if self.has_outage else cost
        )

    def costs_by_action(self, position: Tensor) -> Tensor:
        """Under aggregate coupling a TX's cost does not depend on the others' actions: ``[run, batch, agent, action]``."""
        heard = radio.interference(position, self.gain_mw, torch.zeros_like(position[..., 0]))
        return self.link_cost(self.at(self.station, position), self.at(self.distance_m, position), heard[..., None])

    def costs(self, position: Tensor, action: Tensor) -> Tensor:
        """Return each TX's cost without handovers, ``[run, batch, agent]``."""
        return self.link_cost(*self.links(position, action))
