"""W(positions): the optimal discounted cost from the next step on, under the random walk.

With P the walk of all TXs and C* the least cost of one step, W = Σₖ γᵏ·Pᵏ⁺¹·C*.
"""

import math

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Generator
from torchmemq.qlearning.envs.wireless.grid import Grid
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.kernels.radio import MOVES, by_offset, random_walk
from torchmemq.qlearning.oracles.optimum import least_cost
from torchmemq.runs.cache import cached

MAX_JOINT_POSITIONS = 2**21
MAX_ROLLOUT_STEPS = 2000
"""Later steps count as this one; the default grid has long been mixed by then."""
TIMES_PER_ROLLOUT = 16


def walk_matrix(grid: Grid) -> Tensor:
    """Return one TX's transition matrix ``[cell, cell]``, in float64. It is symmetric."""
    position, corner = grid.position(torch.arange(grid.cells)), grid.corner(torch.device("cpu"))
    reached = grid.cell((position[:, None] + torch.tensor(MOVES)).clamp(torch.zeros_like(corner), corner))
    matrix = torch.zeros(grid.cells, grid.cells, dtype=torch.float64)
    return matrix.scatter_add(1, reached, torch.full(reached.shape, 1 / len(MOVES), dtype=torch.float64))


def along_each_axis(matrix: Tensor, table: Tensor, axes: int) -> Tensor:
    """Return ``(matrix ⊗ … ⊗ matrix)·table`` over the first ``axes`` dimensions."""
    size = len(matrix)
    result = table
    for axis in range(axes):
        last = axis == table.dim() - 1
        result = result.reshape(-1, size) @ matrix.T if last else matrix @ result.reshape(size**axis, size, -1)
    return result.view(table.shape)


def joint_positions(grid: Grid, agents: int) -> Tensor:
    """List the joint positions as ``[1, joint position, agent, 2]``, with the last TX changing fastest."""
    return grid.position(torch.arange(grid.cells))[torch.cartesian_prod(*[torch.arange(grid.cells)] * agents)][None]


def least_cost_everywhere(scene: Scene, agents: int) -> Tensor:
    """C* of one run as ``[cell, …, cell]``.

    Under aggregate coupling it is a sum over the TXs, each of which hears the others at only a few distinct gains.
    """
    grid = scene.grid
    if scene.settings.coupling != "aggregate":
        return least_cost(scene, joint_positions(grid, agents)).view([grid.cells] * agents)
    gains, kind = by_offset(scene.gain_mw, grid.position(torch.arange(grid.cells))).unique(return_inverse=True)
    heard, place = gains, kind
    for _ in range(agents - 2):
        heard, place = (heard[:, None] + gains).flatten(), (place[..., None] * len(gains) + kind[:, None]).flatten(1)
    least = torch.full((grid.cells, len(heard)), torch.inf, dtype=heard.dtype)
    for station, distance_m, valid in zip(
        *(table[0].split(1, -1) for table in (scene.station, scene.distance_m, scene.valid)), strict=True
    ):
        least = least.minimum(scene.link_cost(station, distance_m, heard).masked_fill(~valid, torch.inf))
    first = least.gather(1, place).view([grid.cells] * agents)
    return sum((first.movedim(0, agent) for agent in range(1, agents)), first)


def cost_to_come(walk: Tensor, cost: Tensor, gamma: float) -> Tensor:
    """Return the cost from the next step on, as ``[cell, …, cell]``. The Bellman equation is diagonal in the eigenbasis of P."""
    agents, (eigenvalues, basis) = cost.dim(), torch.linalg.eigh(walk)
    joint = eigenvalues
    for _ in range(agents - 1):
        joint = joint[..., None] * eigenvalues
    return along_each_axis(basis, along_each_axis(basis.T, cost, agents) * joint / (1 - gamma * joint), agents)


def by_dynamic_programming(scene: Scene, position: Tensor, gamma: float) -> Tensor:
    """Solves the Bellman equation of one run."""
    table = cost_to_come(walk_matrix(scene.grid), least_cost_everywhere(scene, position.shape[2]), gamma)
    return table[scene.grid.cell(position).unbind(-1)][..., None]


def by_rollouts(scene: Scene, position: Tensor, gamma: float, rollouts: int, generator: Generator) -> Tensor:
    """W = E[C*(positions at time 1 + k)] / (1 − γ) with k geometric. Each rollout takes a stratified sample of k."""
    states, corner = position.shape[1], scene.grid.corner(position.device)
    start = position.repeat_interleave(rollouts, dim=1)
    share = (
        torch.arange(TIMES_PER_ROLLOUT) + generator.uniform(0, states * rollouts, 1)[0].double()
    ) / TIMES_PER_ROLLOUT
    later = (torch.log1p(-share) / math.log(gamma)).long() if gamma else torch.zeros_like(share, dtype=torch.long)
    time = 1 + later.clamp(max=MAX_ROLLOUT_STEPS - 1)
    visited, block = start.new_empty(*time.shape, *start.shape[2:]), max(1, 2**20 // start.numel())
    for first in range(0, int(time.max()), block):
        path = random_walk(start, corner, generator.keys, 1 + first, block)
        rollout, sample = ((time > first) & (time <= first + block)).nonzero(as_tuple=True)
        visited[rollout, sample], start = path[time[rollout, sample] - first, 0, rollout], path[-1]
    return least_cost(scene, visited.flatten(0, 1)[None]).view(1, states, rollouts, -1).mean(-1) / (1 - gamma)


@cached
def future_cost(scene: Scene, position: Tensor, gamma: float, rollouts: int, key: Tensor) -> Tensor:
    """W at ``position[1, state, agent, 2]`` for a float64 scene of one run, as ``[1, state, estimate]``.

    Where the joint positions fit there is one estimate, which is exact; otherwise one for each rollout.
    """
    if scene.grid.cells ** position.shape[2] <= MAX_JOINT_POSITIONS:
        return by_dynamic_programming(scene, position, gamma)
    return by_rollouts(scene, position, gamma, rollouts, Generator(key))
