"""Policies that follow a rule and have no values."""

import copy

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Generator
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.wireless.costs import snr
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.kernels import tables
from torchmemq.qlearning.policies.base import Policy


class RandomPolicy(Policy):
    """A valid action drawn uniformly, afresh at each call."""

    kind = "random"

    def __init__(self, action_mask: Tensor, generator: Generator, calls: int = 0) -> None:
        self._mask, self._generator, self._calls = action_mask, generator, calls

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        self._calls += 1
        return tables.explore(self._mask, observation.state, observation.state, 1.0, self._generator.keys, self._calls)

    def export(self, run: int) -> dict[str, Tensor]:
        return {"action_mask": self._mask[run]}


class NearestPolicy(Policy):
    """The nearest station that covers the TX."""

    kind = "nearest"

    def __init__(self, scene: Scene) -> None:
        self._choice, self._states_per_cell = scene.nearest, scene.states_per_cell

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        cell = observation.state // self._states_per_cell
        return self._choice.gather(1, cell.flatten(1)).view_as(cell)


class MaxSinrPolicy(Policy):
    """The TXs take turns, each joining the station whose SINR is best given the others' present choices.

    A TX measures each station's signal and its loudest neighbours, with ranging noise. Without handover all start on
    their nearest station. With it they start on the serving one, whose SINR counts as ``margin_db`` better.
    """

    kind = "max_sinr"

    def __init__(self, scene: Scene, passes: int, margin_db: float) -> None:
        self._scene, self._passes, self._bonus = scene, passes, 10 ** (min(margin_db, 200) / 10)
        self._neighbours = scene.neighbours

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        scene, position = self._scene, observation.position
        assert position is not None
        station, distance_m = scene.at(scene.station, position), scene.at(scene.distance_m, position)
        favour = scene.at(scene.valid, position).float()
        first = favour / distance_m
        if scene.serving_slots > 1:
            serves = ~scene.changes(observation.state[..., None], torch.arange(favour.shape[-1], device=favour.device))
            favour, first = torch.where(serves, favour * self._bonus, favour), first + serves * favour * 2
        if scene.settings.coupling == "aggregate" or not self._neighbours:
            return (favour / distance_m.square()).argmax(-1)
        assert observation.neighbour is not None
        assert observation.neighbour_mw is not None
        neighbour, heard_mw = (
            heard[..., : self._neighbours] for heard in (observation.neighbour, observation.neighbour_mw)
        )
        action = first.argmax(-1)
        joined = scene.joined(position, action)
        for agent in [*range(action.shape[-1])] * self._passes:
            shares = joined.gather(-1, neighbour[:, :, agent])[:, :, None] == station[:, :, agent, :, None]
            interference_mw = sum_in_order(heard_mw[:, :, agent, None] * shares)
            best = (snr(distance_m[:, :, agent], interference_mw, scene.settings) * favour[:, :, agent]).argmax(-1)
            action[..., agent], joined[..., agent] = best, station[:, :, agent].gather(-1, best[..., None])[..., 0]
        return action


class LeaderMaxSinrPolicy(Policy):
    """In coordinated states a leader runs ``max_sinr`` on the TXs' positions. Elsewhere each TX takes its nearest station.

    With handover, the serving station counts as ``margin_db`` better in both.
    """

    kind = "leader_max_sinr"

    def __init__(self, scene: Scene, passes: int, margin_db: float) -> None:
        self._scene, silent = copy.copy(scene), copy.copy(scene)
        self._scene.neighbours, silent.neighbours = scene.settings.nt - 1, 0
        self._led, self._alone = MaxSinrPolicy(self._scene, passes, margin_db), MaxSinrPolicy(silent, 1, margin_db)

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        assert observation.position is not None
        predicted = self._scene.sense_now(observation.position.contiguous())._replace(state=observation.state)
        return torch.where(observation.coordinated[..., None], self._led.act(predicted), self._alone.act(predicted))


class HysteresisPolicy(Policy):
    """Change to the strongest station once it has led by more than the margin for so many steps, or coverage is lost.

    A station's strength falls as 1/d², as in the SNR. Calls to ``act`` are successive steps of the same streams.
    """

    kind = "hysteresis"
    remembers = True

    def __init__(self, scene: Scene, margin_db: float, trigger_steps: int) -> None:
        self._scene, self._ratio, self._trigger_steps = scene, 10 ** (min(margin_db, 600) / 20), trigger_steps
        self._memory: tuple[Tensor, Tensor] | None = None

    def forget(self) -> None:
        self._memory = None

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        scene, position = self._scene, observation.position
        assert position is not None
        distance_m = scene.at(scene.distance_m, position).masked_fill(~scene.at(scene.valid, position), torch.inf)
        station, (nearest_m, nearest) = scene.at(scene.station, position), distance_m.min(-1)
        if self._memory is None or self._memory[0].shape != nearest.shape:
            self._memory = torch.full_like(nearest, -2), torch.zeros_like(nearest)
        serving, waited = self._memory
        other = station != serving[..., None]
        if scene.serving_slots > 1:
            other = scene.changes(observation.state[..., None], torch.arange(station.shape[-1], device=station.device))
        serving_m, kept = distance_m.masked_fill(other, torch.inf).min(-1)
        waited = (waited + 1) * (serving_m > nearest_m * self._ratio)
        change = serving_m.isinf() | (waited >= self._trigger_steps)
        action = torch.where(change, nearest, kept)
        self._memory = station.gather(-1, action[..., None])[..., 0], waited * ~change
        return action
