"""The network as an environment: a scene, and transmitters that move through it."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import EvaluationSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.envs.wireless.grid import Grid
from torchmemq.qlearning.envs.wireless.layout import place_stations
from torchmemq.qlearning.envs.wireless.mobility import Mobility, find_mobility
from torchmemq.qlearning.envs.wireless.radio_plan import RadioPlan, heard_bin
from torchmemq.qlearning.envs.wireless.scene import Scene, serving_slots
from torchmemq.qlearning.envs.wireless.settings import RadioSettings, WirelessSettings
from torchmemq.qlearning.envs.wireless.twins import twin_costs
from torchmemq.qlearning.kernels.radio import BINS
from torchmemq.runs.interfaces import Need

BLOCK_ELEMENTS = 2**17
"""Agent-steps made at once: enough to hide the cost of a call, few enough to stay in the cache."""
NEIGHBOURS = 8
"""How many of its loudest neighbours a TX tells apart by default, where it does so at all."""
FEW_LINKS = 4096
"""Up to this many in a run, it is quicker to find the costs of all actions for a block than the chosen ones each step."""


class WirelessNetwork(Environment):
    """Positions and measurements are made for a block of steps at once; only costs wait for the actions."""

    Settings: ClassVar[type[Named]] = WirelessSettings
    evaluator = "torchmemq.qlearning.evaluation.network:network_evaluator"
    oracle = "torchmemq.qlearning.oracles.network:optimal_policy"
    pictures = "torchmemq.qlearning.pictures:sections"
    how_to_shrink = "Raise env.step_m, or lower env.nt, trainer.steps or trainer.streams."
    contexts = BINS
    settings: RadioSettings
    _observation: Observation
    _serving: Tensor | None
    _costs_ahead: list[Tensor]
    _ahead: list[tuple[Tensor, Observation]]
    saved = ("_step", "_motion", "_serving")

    def __init__(self, settings: Any, batch: Batch, scene: Scene | None = None) -> None:
        super().__init__(settings, batch)
        grid = self.grid_of(settings)
        self.scene = scene or Scene(settings, grid, self.stations_of(settings, batch), batch.device)
        self.action_mask = self.scene.action_mask()
        self.mobility = self.make_mobility()
        self._noise, self._guesses = batch.generator("ranging"), batch.generator("first guess")
        self._step, self._motion = 0, self.mobility.start()
        self._serving = None
        if settings.handover_cost:
            self._serving = self.scene.joined(self.position, self.scene.at(self.scene.nearest, self.position))
        self.loaded()

    def make_mobility(self) -> Mobility:
        return find_mobility(self.settings.mobility)(self.scene.grid, self.batch, self.settings.nt)

    @classmethod
    def grid_of(cls, settings: Any) -> Grid:
        return Grid(settings.points_per_side, settings.points_per_side, settings.step_m)

    @classmethod
    def stations_of(cls, settings: Any, batch: Batch) -> Tensor:
        """Return the stations as ``[run, station, (x, y, radius)]``, in metres."""
        return place_stations(settings, cls.grid_of(settings), batch)

    @classmethod
    def station_count(cls, settings: Any) -> int:
        return int(settings.nb)

    @classmethod
    def offers(cls, need: Need, settings: Any) -> bool:
        return need is Need.NETWORK or super().offers(need, settings)

    @classmethod
    def regime(cls, settings: Any) -> str:
        return "handover" if settings.handover_cost else str(settings.coupling)

    @classmethod
    def yardsticks(cls, settings: Any) -> tuple[str, ...]:
        shared, sticky = settings.coupling == "cochannel", bool(settings.handover_cost)
        return (
            "random",
            "nearest",
            *["max_sinr"] * (shared or sticky),
            *["leader_max_sinr"] * shared,
            *["hysteresis"] * sticky,
        )

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        actions = min(settings.candidates or cls.station_count(settings), cls.station_count(settings))
        states = cls.grid_of(settings).cells * settings.arss_bins * serving_slots(settings, actions)
        return Spaces(settings.nt, states, actions, successors=24)

    @classmethod
    def bytes_per_run(cls, settings: Any, streams: int) -> int:
        coverage = 64 * cls.grid_of(settings).cells * cls.describe(settings).actions
        return super().bytes_per_run(settings, streams) + coverage

    @classmethod
    def evaluation_bytes(cls, settings: Any, evaluation: EvaluationSettings) -> int:
        paths, (agents, _, actions) = 6 if settings.handover_cost else 1, cls.describe(settings)[:3]
        return (paths * evaluation.states * (256 + 32 * actions) + evaluation.aqd_states * 32 * 128) * agents

    def state_features(self, state: Tensor) -> Tensor:
        return self.scene.features(state)

    def twin(self, phase: str, streams: int) -> "WirelessNetwork":
        """Return the same layouts with other paths, which start from the stationary distribution."""
        batch = Batch(self.batch.seed, self.batch.run_ids, streams, self.batch.device, phase)
        scene = copy.copy(self.scene)
        if self.settings.coupling == "cochannel":
            # The yardstick max_sinr is scored on the same paths as the learner.
            scene.neighbours = max(scene.neighbours, min(NEIGHBOURS, self.spaces.agents - 1))
        return type(self)(self.settings, batch, scene)

    def simulator(self, changes: Mapping[str, Any], number: int) -> Any:
        """Return the costs ``[run, state, action]`` under another radio, or with stations that are ``station_error_m`` off."""
        if "run" in changes:
            return super().simulator(changes, number)
        return twin_costs(self.scene, changes, self.batch.generator(f"twin {number}"))

    def foreseen(self) -> "WirelessNetwork | None":
        # Users' code is never run on a second thread.
        if not all(type(part).__module__.startswith("torchmemq.") for part in (self, self.mobility)):
            return None
        other = type(self)(self.settings, self.batch, self.scene)
        other.load_state_dict(self.state_dict())
        return other

    def take_streams(self, other: "WirelessNetwork", which: Tensor) -> None:
        """Put the TXs of the streams ``which[run, stream]`` where those of a twin are."""
        self._motion = torch.where(which[..., None, None], other._motion, self._motion)
        if self._serving is not None and other._serving is not None:
            self._serving = torch.where(which[..., None], other._serving, self._serving)
        self.loaded()

    def export(self, run: int) -> dict[str, Tensor]:
        layout = {"stations": self.scene.stations[run], "grid": torch.tensor(self.scene.grid, dtype=torch.float64)}
        return super().export(run) | layout

    def loaded(self) -> None:
        self._make_block(1)

    def observe(self) -> Observation:
        return self._observation

    def advance(self, action: Tensor) -> Transition:
        before = self._observation
        cost = self._link_costs(action)
        if self._serving is not None:
            cost = cost + self.scene.changes(before.state, action) * self.settings.handover_cost
            self._serving = self.scene.joined(self.position, action)
        self.move()
        return Transition(before, action, cost, self._observation)

    def _link_costs(self, action: Tensor) -> Tensor:
        if (
            self.settings.coupling == "cochannel"
            or self.batch.streams * self.spaces.agents * self.spaces.actions > FEW_LINKS
        ):
            return self.scene.costs(self.position, action)
        if not self._costs_ahead:
            position = torch.stack([motion[..., :2] for motion, _ in self._ahead] + [self.position], dim=1)
            costs = self.scene.costs_by_action(position.flatten(1, 2)).unflatten(1, (position.shape[1], -1))
            self._costs_ahead = list(costs.unbind(1))
        return self._costs_ahead[-1].gather(-1, action.unsqueeze(-1)).squeeze(-1)

    def move(self) -> None:
        """Go to the next step without acting."""
        if not self._ahead:
            # Blocks double in length, so that a short path does not pay for a long one.
            longest = BLOCK_ELEMENTS // self._observation.state.numel()
            self._make_block(max(1, min(longest, 1024, self._step)))
        self._step += 1
        del self._costs_ahead[-1:]
        self._take_next()

    def skip(self, steps: int) -> None:
        """Do what so many calls of ``move`` would, without the measurements on the way."""
        for _ in range(steps):
            self._motion = self.mobility.path(self._motion, self._step, 1)[-1]
            self._step += 1
        self.loaded()

    def _take_next(self) -> None:
        self._motion, seen = self._ahead.pop()
        if self._serving is not None:
            seen = seen._replace(state=self.scene.with_serving(seen.state, self.position, self._serving))
        self._observation = seen

    def _make_block(self, steps: int) -> None:
        path = self.mobility.path(self._motion, self._step, steps)
        block = self.scene.sense(path[..., :2].contiguous(), self._noise, self._step)
        parts: list[Any] = [[None] * len(path) if part is None else part.unbind() for part in block]
        self._ahead = [(motion, Observation(*fields)) for motion, *fields in zip(path.unbind(), *parts, strict=True)][
            ::-1
        ]
        self._costs_ahead = []
        self._take_next()

    @property
    def position(self) -> Tensor:
        """Return the positions ``[run, stream, agent, 2]``, in grid steps."""
        return self._motion[..., :2]

    @property
    def step_m(self) -> float:
        return self.scene.grid.step_m

    @property
    def gain_mw(self) -> Tensor:
        return self.scene.assumed_gain_mw

    def first_guess(self, offsets: Tensor) -> Tensor:
        agents, corner = self.spaces.agents, self.scene.grid.corner(offsets.device)
        error = offsets[self._guesses.integers(len(offsets), self._step, self.batch.streams, agents, agents)]
        return (self.position[:, :, None] + error).clamp(torch.zeros_like(corner), corner)

    def states_at(self, position: Tensor, reported: Tensor) -> Tensor:
        return self.scene.with_slots_of(self.scene.sense(position[None]).state[0], reported)

    @property
    def choices(self) -> tuple[Tensor, Tensor]:
        return self.scene.station, self.scene.valid

    @property
    def points_m(self) -> Tensor:
        return self.scene.grid.points_m()

    @property
    def serving_slots(self) -> int:
        return self.scene.serving_slots

    def context(self, state: Tensor, action: Tensor) -> Tensor:
        """Return the bin of what each TX would hear on its channel, which is its context under ``leader=context``."""
        return heard_bin(self.scene.plan(), state, action)

    def radio_plan(self) -> RadioPlan:
        return self.scene.plan()

    def hear_neighbours(self, count: int) -> None:
        self.scene.neighbours = count
        self.loaded()


def require_network(env: Environment, user: str) -> WirelessNetwork:
    """Return the network, or refuse a ``user`` that needs stations and positions."""
    if not isinstance(env, WirelessNetwork):
        raise InputError(
            f"{user} needs a wireless network, which env={env.settings.name} is not. Change one of the two."
        )
    return env
