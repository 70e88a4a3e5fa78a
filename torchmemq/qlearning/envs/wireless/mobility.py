"""How transmitters move. Motion never depends on actions, so it is made in blocks of steps."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch, to_integers
from torchmemq.core.settings.base import suggestion
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.registry import imported
from torchmemq.qlearning.envs.wireless.grid import Grid
from torchmemq.qlearning.kernels.radio import random_walk


class Mobility(ABC):
    """A law of motion. A mover's state is ``[run, stream, agent, k]``, and its first two numbers are its position."""

    def __init__(self, grid: Grid, batch: Batch, agents: int) -> None:
        self.grid, self.batch, self.agents = grid, batch, agents
        self.generator = batch.generator("motion")

    @abstractmethod
    def start(self) -> Tensor:
        """Return the state at step 0. Outside training it is drawn from the stationary distribution."""

    @abstractmethod
    def path(self, state: Tensor, step: int, steps: int) -> Tensor:
        """Return ``state``, which is that of ``step``, and the states that follow: ``[1 + steps, run, stream, agent, k]``."""

    def scattered(self) -> Tensor:
        """Uniform positions: distinct when training starts, and independent otherwise."""
        generator, shape = self.batch.generator("start"), (self.batch.streams, self.agents)
        if self.batch.phase != "training":
            return self.grid.position(generator.integers(self.grid.cells, 0, *shape))
        # The n-th TX draws among the points that are left, and skips over those that are taken.
        cell = generator.integers(self.grid.cells - torch.arange(self.agents, device=self.batch.device), 0, *shape)
        for agent in reversed(range(self.agents - 1)):
            cell[..., agent + 1 :] += cell[..., agent + 1 :] >= cell[..., agent, None]
        return self.grid.position(cell)


class RandomWalk(Mobility):
    """Up, right, down, left or stay, each with probability 1/5. A move off the grid is a stay."""

    def start(self) -> Tensor:
        return self.scattered()

    def path(self, state: Tensor, step: int, steps: int) -> Tensor:
        return random_walk(state, self.grid.corner(state.device), self.generator.keys, step, steps)


class RandomWaypoint(Mobility):
    """Head for a uniformly drawn point, one grid step at a time along the axis with further to go; then draw another."""

    def start(self) -> Tensor:
        state = self.scattered().repeat(1, 1, 1, 2)
        if self.batch.phase == "training":
            return state
        # Travellers gather in the middle. Ten crossings of the area bring them close to their stationary distribution.
        settling = self.batch.generator("settling")
        for step in range(5 * (self.grid.width + self.grid.height)):
            state = self._moved(state, settling.uniform(step, *state.shape[1:3]))
        return state

    def path(self, state: Tensor, step: int, steps: int) -> Tensor:
        states = [state]
        for draws in self.generator.block(step, steps, *state.shape[1:3]):
            states.append(self._moved(states[-1], draws))
        return torch.stack(states)

    def _moved(self, state: Tensor, draws: Tensor) -> Tensor:
        position, goal = state[..., :2], state[..., 2:]
        arrived = (position == goal).all(-1, keepdim=True)
        goal = torch.where(arrived, self.grid.position(to_integers(draws, self.grid.cells)), goal)
        way = goal - position
        across = way[..., :1].abs() >= way[..., 1:].abs()
        return torch.cat([position + way.sign() * torch.cat([across, ~across], dim=-1), goal], dim=-1)


def find_mobility(name: str) -> type[Mobility]:
    """Return a built-in law, or a user's ``module:Class``."""
    built_in: dict[str, type[Mobility]] = {"walk": RandomWalk, "waypoint": RandomWaypoint}
    if name not in built_in and ":" not in name:
        raise InputError(f"env.mobility={name}: there is no such mobility. {suggestion(name, list(built_in))}")
    found = built_in.get(name) or imported("env.mobility", name)
    if not (isinstance(found, type) and issubclass(found, Mobility)):
        raise InputError(f"env.mobility={name}: this is no Mobility. Name a subclass of torchmemq.Mobility.")
    return found


class Replay(Mobility):
    """Recorded positions ``[step, mover, 2]``. A stream plays distinct movers from one random moment, to the end and back.

    A state is the position, the mover and that moment.
    """

    def __init__(self, grid: Grid, batch: Batch, agents: int, recorded: Tensor) -> None:
        super().__init__(grid, batch, agents)
        self._recorded, self._period = recorded.to(batch.device), 2 * (len(recorded) - 1)

    def start(self) -> Tensor:
        mover = self.generator.uniform(0, self.batch.streams, self._recorded.shape[1]).argsort(stable=True)[
            ..., : self.agents
        ]
        moment = self.generator.integers(self._period, 1, self.batch.streams, 1).expand_as(mover)
        return self.path(torch.stack([mover, mover, mover, moment], dim=-1), 0, 0)[0]

    def path(self, state: Tensor, step: int, steps: int) -> Tensor:
        time = (
            state[..., 3] + torch.arange(step, step + steps + 1, device=state.device)[:, None, None, None]
        ) % self._period
        position = self._recorded[torch.minimum(time, self._period - time), state[..., 2]]
        return torch.cat([position, state[..., 2:].expand_as(position)], dim=-1)
