"""The optimum when changing station has a cost: by dynamic programming where it fits, and else a lower bound."""

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.oracles import optimum
from torchmemq.qlearning.oracles.future import along_each_axis, cost_to_come, joint_positions, walk_matrix
from torchmemq.qlearning.oracles.ties import first_of_the_best
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.cache import cached

MAX_JOINT_STATES = 2**21
MAX_ITERATIONS = 20_000
TOLERANCE = 1e-9


def obstacle(scene: Scene) -> str | None:
    """Why dynamic programming cannot be done, if it cannot."""
    if not scene.settings.walks or not scene.every_station_is_an_action:
        return "dynamic programming with handover needs the random walk and all stations as candidates"
    if (scene.grid.cells * scene.valid.shape[-1]) ** scene.settings.nt > MAX_JOINT_STATES:
        return f"dynamic programming with handover is limited to {MAX_JOINT_STATES:,} joint positions and stations"
    return optimum.obstacle(scene)


def with_handovers(totals: Tensor, agents: int, handover_cost: float) -> Tensor:
    """Return, for each tuple of serving stations, the least of ``totals[..., a₁, …, a_N]`` plus the handovers to get there."""
    for axis in range(-agents, 0):
        totals = torch.minimum(totals, totals.amin(axis, keepdim=True) + handover_cost)
    return totals


@cached
def _solve(scene: Scene, gamma: float) -> Tensor:
    """Value iteration for one run. Returns C + γ·E[V] as ``[cell₁, …, cell_N, a₁, …, a_N]``."""
    grid, agents = scene.grid, scene.settings.nt
    cost = optimum.all_costs(scene, joint_positions(grid, agents)[0])
    cost, walk = cost.view(*[grid.cells] * agents, *cost.shape[1:]), walk_matrix(grid)
    if scene.valid.shape[-1] == 1:
        # Nobody can change station, so the future is that of a network without handover.
        return cost + gamma * cost_to_come(walk, cost.view([grid.cells] * agents), gamma).view_as(cost)
    value = torch.zeros_like(cost)
    for _ in range(MAX_ITERATIONS):
        updated = with_handovers(
            cost + gamma * along_each_axis(walk, value, agents), agents, scene.settings.handover_cost
        )
        (low, high), value = (updated - value).aminmax(), updated
        if high - low <= TOLERANCE * value.abs().max():
            # What is left to gain is the same in every state, and is a geometric series.
            return cost + gamma * along_each_axis(walk, value + (low + high) / 2 * gamma / (1 - gamma), agents)
    raise InputError(
        f"gamma={gamma:g}: value iteration with handover did not converge in {MAX_ITERATIONS:,} steps. Lower it."
    )


class DynamicProgramme(Policy):
    """The optimal policy, and Q*."""

    kind = "exact"

    def __init__(self, scene: Scene, gamma: float) -> None:
        self._scene, agents = scene, scene.settings.nt
        tables = [_solve(scene.exact(slice(run, run + 1)), gamma) for run in range(len(scene.stations))]
        self._after = torch.stack(tables).flatten(1 + agents)
        self.joint_actions = torch.cartesian_prod(*[torch.arange(scene.valid.shape[-1])] * agents)

    def q(self, observation: Observation) -> Tensor:
        """Return Q* as ``[run, batch, joint action]``, infinite where not valid."""
        state = observation.state.cpu()
        after = self._after[torch.arange(len(state))[:, None], *(state // self._scene.states_per_cell).unbind(-1)]
        changes = (self.joint_actions != (state % self._scene.serving_slots)[:, :, None]).sum(-1)
        return after + changes.double() * self._scene.settings.handover_cost

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        q = self.q(observation)
        best = first_of_the_best(q, optimum.TIE * q.amin(-1).abs())
        return self.joint_actions[best].to(observation.state.device)


@cached
def hindsight_bound(scene: Scene, position: Tensor) -> Tensor:
    """Return a bound ``[run]``: no policy has a lower mean cost on ``position[step, run, path, agent, 2]``.

    It is the cost of the best plan for each path, known in advance. Where the joint actions are too many for that,
    handovers are taken as free.
    """
    steps, runs, _, agents, _ = position.shape
    if not (optimum.searchable(scene) and scene.every_station_is_an_action):
        return optimum.lower_bound(scene, position.transpose(0, 1).flatten(1, 2)).mean(-1)
    bounds = []
    for run in range(runs):
        of_run = scene.exact(slice(run, run + 1))
        spent = optimum.all_costs(of_run, position[0, run])
        for now in position[1:, run]:
            spent = with_handovers(spent, agents, scene.settings.handover_cost) + optimum.all_costs(of_run, now)
        bounds.append(spent.flatten(1).amin(-1).mean() / steps)
    return torch.stack(bounds)
