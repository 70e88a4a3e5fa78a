"""Which station the first TX joins at each point, under a policy and at the optimum."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.oracles import optimum
from torchmemq.qlearning.policies.base import Policy

STATES_PER_MAP = 4096


class ChoiceMap(NamedTuple):
    """The first run. Choices are ``[x, y]``: the most frequent station over random positions of the other TXs."""

    stations: Tensor
    step_m: Tensor
    learned: Tensor
    optimal: Tensor | None = None


def choice_map(env: WirelessNetwork, policy: Policy) -> ChoiceMap:
    """Map the first TX's choice in every cell. ``env`` and ``policy`` hold one run."""
    scene, grid = env.scene, env.scene.grid
    votes = max(1, STATES_PER_MAP // grid.cells)
    cells = torch.arange(grid.cells, device=env.batch.device).repeat_interleave(votes)
    learned, optimal, exact = [], [], scene.exact()
    for part, some_cells in enumerate(cells.split(STATES_PER_MAP)):
        position = grid.position(
            env.batch.generator("map").integers(grid.cells, part, len(some_cells), env.spaces.agents)
        )
        position[0, :, 0] = grid.position(some_cells)
        observation = scene.sense_now(position)
        policy.forget()
        learned.append(scene.joined(position, policy.act(observation)).cpu())
        if optimum.obstacle(scene) is None and not scene.settings.handover_cost:
            optimal.append(exact.joined(position.cpu(), optimum.solve(exact, position.cpu()).action))

    def most_frequent(stations: list[Tensor]) -> Tensor:
        return torch.cat(stations, dim=1)[0, :, 0].view(grid.width, grid.height, votes).mode(-1).values

    step_m = torch.tensor(grid.step_m, dtype=torch.float64)
    return ChoiceMap(scene.stations[0], step_m, most_frequent(learned), most_frequent(optimal) if optimal else None)
