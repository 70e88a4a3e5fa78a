"""The parts of a network that never change, and what follows from them at given positions."""

import torch
from torch import Tensor

from torchmemq.batch import Generator
from torchmemq.envs.base import Observation
from torchmemq.envs.wireless.costs import paper_cost, threshold_mw
from torchmemq.envs.wireless.grid import Grid
from torchmemq.envs.wireless.layout import coverage
from torchmemq.envs.wireless.settings import RadioSettings
from torchmemq.kernels import radio


def bin_edges_mw(settings: RadioSettings) -> tuple[Tensor, int]:
    """The edges between ARSS bins, and which of them is the threshold. The nearest edge is moved onto it."""
    edges_db = torch.linspace(-60, -10, settings.arss_bins + 1, dtype=torch.float64)[1:-1]
    edges = (settings.nt - 1) * 10 ** (edges_db / 10)
    nearest = int((edges_db - settings.threshold_db).abs().argmin())
    edges[nearest] = threshold_mw(settings)
    return edges, nearest


class Scene:
    """The grid, the stations and the radio of a batch of runs. A local state is ``cell·bins + ARSS bin``."""

    def __init__(
        self,
        settings: RadioSettings,
        grid: Grid,
        stations: Tensor,
        device: torch.device,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.settings, self.grid, self.stations = settings, grid, stations
        cover = coverage(grid, stations)
        self.station, self.valid = cover.station.to(device).contiguous(), cover.valid.to(device)
        self.distance_m = cover.distance_m.to(device, dtype)
        self.offsets_m = grid.offsets_m().to(device, torch.float32)
        self.gain_mw = radio.received_mw(grid.offsets_m(), settings.path_loss_exponent).to(device, dtype)
        edges, self._threshold_edge = bin_edges_mw(settings)
        self._edges_mw = edges.to(device, torch.float32)
        self._no_keys = torch.zeros(len(stations), dtype=torch.long, device=device)
        self.states_per_cell = settings.arss_bins

    def exact(self, runs: slice = slice(None)) -> "Scene":
        """Some of the runs, in float64 on the CPU, for scoring."""
        return Scene(self.settings, self.grid, self.stations[runs], torch.device("cpu"), torch.float64)

    def action_mask(self) -> Tensor:
        """``[run, 1, state, action]``."""
        return self.valid.repeat_interleave(self.states_per_cell, dim=1)[:, None]

    def at(self, table: Tensor, position: Tensor) -> Tensor:
        """``[run, batch, agent, action]`` of a table ``[run, cell, action]``."""
        return table[torch.arange(len(table), device=table.device)[:, None, None], self.grid.cell(position)]

    def sense(self, position: Tensor, noise: Generator | None = None, first_step: int = 0) -> Observation:
        """What TXs observe at ``position[step, run, stream, agent, 2]``: with ranging noise if there is a generator."""
        settings = self.settings
        noise_m, keys = (settings.ranging_noise_m, noise.keys) if noise else (0.0, self._no_keys)
        arss_mw, level, _, _ = radio.measure(
            position, self.offsets_m, noise_m, settings.path_loss_exponent, self._edges_mw, 0, keys, first_step
        )
        state = torch.add(level, self.grid.cell(position), alpha=settings.arss_bins)
        return Observation(state, level.amax(-1) > self._threshold_edge, position, arss_mw)

    def links(self, position: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The station, the distance in metres and the true interference in mW, each ``[run, batch, agent]``."""
        choice = torch.add(action, self.grid.cell(position), alpha=self.valid.shape[-1]).flatten(1)
        station = self.station.flatten(1).gather(1, choice).view_as(action)
        distance_m = self.distance_m.flatten(1).gather(1, choice).view_as(action)
        channel = station if self.settings.coupling == "cochannel" else torch.zeros_like(station)
        return station, distance_m, radio.interference(position, self.gain_mw, channel)

    def link_cost(self, distance_m: Tensor, interference_mw: Tensor) -> Tensor:
        return paper_cost(distance_m, interference_mw, self.settings)

    def costs(self, position: Tensor, action: Tensor) -> Tensor:
        """Each TX's cost, ``[run, batch, agent]``."""
        return self.link_cost(*self.links(position, action)[1:])
