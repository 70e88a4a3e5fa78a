"""Many copies of a network, stepped together, with what each agent sees as named tensors ``[copy, agent, …]``."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.wireless.network import NEIGHBOURS, WirelessNetwork
from torchmemq.qlearning.envs.wireless.scene import Scene

Shown = dict[str, Tensor]


class Copies(ABC):
    agents: int
    actions: int

    @abstractmethod
    def restart(self, seed: int, which: Tensor | None) -> None:
        """New episodes for all copies, or for those of the mask ``which``."""

    @abstractmethod
    def shown(self) -> Shown:
        """Return what a learner is shown.

        ``observation`` has as floats of about unit size what the other keys hold as measured.
        """

    @abstractmethod
    def step(self, action: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the costs, and the copies that have run out of steps, if any can. A masked action is replaced by a poor one."""

    def keeping(self, which: Tensor) -> AbstractContextManager[None]:
        """Restore the copies of this mask afterwards to what they were before."""
        raise NotImplementedError(f"{type(self).__name__} cannot step only some of its copies.")


def _loudness(power_mw: Tensor) -> Tensor:
    """0 at −60 dBm, 1 at −40, and −1 for silence."""
    return power_mw.clamp(min=1e-8).log10_().mul_(0.5).add_(3)


class NetworkView:
    """Turns one run's ``Observation`` into what is shown."""

    def __init__(self, scene: Scene) -> None:
        self._scene, distance_m, self._valid = scene, scene.distance_m[0].float(), scene.valid[0]
        place = scene.grid.position(torch.arange(scene.grid.cells)).to(distance_m) / max(scene.grid[:2]) * 4 - 2
        nearness = (distance_m.clamp(min=1) / distance_m[self._valid].mean().clamp(min=1)).log().neg()
        self._by_cell = torch.cat([place, nearness.masked_fill(~self._valid, -3)], dim=-1)
        self._slots = torch.eye(scene.serving_slots, device=place.device)[:, :-1]

    def shown(self, seen: Observation) -> Shown:
        scene, state = self._scene, seen.state[0]
        assert seen.position is not None
        assert seen.arss_mw is not None
        cell = scene.grid.cell(seen.position[0])

        def at(table: Tensor, row: Tensor = cell) -> Tensor:
            return table.index_select(0, row.flatten()).unflatten(0, row.shape)

        shown = {"state": state, "position": seen.position[0], "arss_mw": seen.arss_mw[0, ..., None]}
        shown |= {"action_mask": at(self._valid), "station": at(scene.station[0])}
        parts = [at(self._by_cell), _loudness(shown["arss_mw"])]
        if scene.serving_slots > 1:
            parts.append(at(self._slots, state % scene.serving_slots))
        if scene.settings.coupling == "cochannel" and seen.neighbour is not None and seen.neighbour_mw is not None:
            who, heard_mw = seen.neighbour[0, ..., :NEIGHBOURS], seen.neighbour_mw[0, ..., :NEIGHBOURS]
            shown |= {"neighbour": who, "neighbour_mw": heard_mw}
            everyone = who.shape[-1] + 1 == state.shape[1]
            by_name = (
                heard_mw.new_zeros(*state.shape, state.shape[1]).scatter_(-1, who, heard_mw) if everyone else heard_mw
            )
            parts.append(_loudness(by_name))
            if scene.serving_slots > 1:
                parts.append(_loudness(self._on_each_station(shown, state % scene.serving_slots)))
        return shown | {"observation": torch.cat(parts, dim=-1)}

    def _on_each_station(self, shown: Shown, slot: Tensor) -> Tensor:
        """Return what is heard of the neighbours that each candidate now serves. A TX announces its station with its action."""
        station, who, none = shown["station"], shown["neighbour"], self._scene.stations.shape[1]
        serving = torch.nn.functional.pad(station, [0, 1], value=-1).gather(-1, slot[..., None])[..., 0] % (none + 1)
        theirs = serving.gather(1, who.flatten(1)).view_as(who)
        heard_mw = (
            shown["neighbour_mw"].new_zeros(*slot.shape, none + 1).scatter_add_(-1, theirs, shown["neighbour_mw"])
        )
        return heard_mw.gather(-1, station.clamp(min=0))


class NetworkCopies(Copies):
    def __init__(self, env: WirelessNetwork, copies: int) -> None:
        self._env, self._view, self._copies = env, NetworkView(env.scene), copies
        self.agents, self.actions = env.spaces.agents, env.spaces.actions

    def restart(self, seed: int, which: Tensor | None) -> None:
        fresh = self._env.twin(f"training {seed}", self._copies)
        if which is None:
            self._env = fresh
        else:
            self._env.take_streams(fresh, which[None])

    def shown(self) -> Shown:
        return self._view.shown(self._env.observe())

    def step(self, action: Tensor) -> tuple[Tensor, None]:
        return self._env.advance(self._env.scene.unmasked(self._env.position, action[None])).cost[0], None

    @contextmanager
    def keeping(self, which: Tensor) -> Iterator[None]:
        kept = self._env.twin("training kept", self._copies)
        kept.take_streams(self._env, which[None])
        yield
        self._env.take_streams(kept, which[None])
