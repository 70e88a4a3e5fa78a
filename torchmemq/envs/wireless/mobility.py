"""How transmitters move. Motion never depends on actions, so it is made in blocks of steps."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchmemq.batch import Batch
from torchmemq.envs.wireless.grid import Grid
from torchmemq.kernels.radio import random_walk


class Mobility(ABC):
    """A law of motion. A mover's state is ``[run, stream, agent, k]``, and its first two numbers are its position."""

    def __init__(self, grid: Grid, batch: Batch, agents: int) -> None:
        self.grid, self.batch, self.agents = grid, batch, agents
        self.generator = batch.generator("motion")

    @abstractmethod
    def start(self) -> Tensor:
        """The state at step 0. Outside training it is drawn from the stationary distribution."""

    @abstractmethod
    def path(self, state: Tensor, step: int, steps: int) -> Tensor:
        """``state``, which is that of ``step``, and the states that follow: ``[1 + steps, run, stream, agent, k]``."""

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
