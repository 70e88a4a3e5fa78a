"""MAPPO (Yu et al., 2022) on the grid. Each user has a table of logits, and a critic sees all the states."""

from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.graphs.grid import Grid
from benchmarks.graphs.runs import reward_of
from torchmemq import Batch
from torchmemq.qlearning.envs.grid import AccessGrid, GridSettings

SIDE, STATES, ACTIONS, UPDATES, BATCH_STEPS = 6, 4, 5, 4, 10
GAMMA, TRACE, CLIP, ENTROPY = 0.7, 0.5, 0.2, 0.01


class Setting(NamedTuple):
    rate: float
    streams: int
    team_share: float
    """How much of the others' rewards a user learns from, beside its own."""


def _advantages(reward: Tensor, value: Tensor) -> Tensor:
    """Return the generalised advantage estimates. ``value`` has one more step than ``reward``."""
    found = reward + GAMMA * value[1:] - value[:-1]
    for step in reversed(range(len(found) - 1)):
        found[step] += GAMMA * TRACE * found[step + 1]
    return found


def reward_after(steps: int, setting: Setting, seed: int) -> float:
    """Return a user's reward in a step, with the better of the greedy and the random form of the policy."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    env = AccessGrid(GridSettings(name="grid", layout_seed=seed), Batch(seed, streams=setting.streams))
    user = torch.arange(SIDE * SIDE)
    logits = torch.zeros(len(user), STATES, ACTIONS, requires_grad=True)
    critic = torch.nn.Linear(len(user) * STATES, len(user))
    optimiser = torch.optim.Adam(
        [{"params": [logits], "lr": setting.rate}, {"params": critic.parameters(), "lr": 0.01}]
    )

    def policy(state: Tensor) -> torch.distributions.Categorical:
        return torch.distributions.Categorical(logits=logits[user, state], validate_args=False)

    def values(state: Tensor) -> Tensor:
        return critic(torch.nn.functional.one_hot(state, STATES).flatten(-2).float())

    for _ in range(steps // (BATCH_STEPS * setting.streams)):
        with torch.no_grad():
            taken = [env.advance(policy(env.state).sample()) for _ in range(BATCH_STEPS)]
            state = torch.cat([*(step.observation.state for step in taken), env.state])
            action, own = torch.cat([step.action for step in taken]), -torch.cat([step.cost for step in taken])
            reward = own + setting.team_share * (own.sum(-1, keepdim=True) - own)
            value, before = values(state), policy(state[:-1]).log_prob(action)
            advantage = _advantages(reward, value)
            target, advantage = advantage + value[:-1], (advantage - advantage.mean((0, 1))) / (advantage.std() + 1e-6)
        for _ in range(UPDATES):
            now = policy(state[:-1])
            ratio = (now.log_prob(action) - before).exp()
            objective = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
            loss = (values(state[:-1]) - target).square().mean() - (objective + ENTROPY * now.entropy()).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()

    def scored(is_greedy: bool) -> float:
        def act(seen: dict[int, Tensor]) -> dict[int, int]:
            chances = policy(torch.tensor([2 * due + due_next for due, due_next in seen.values()]))
            return dict(enumerate((chances.mode if is_greedy else chances.sample()).tolist()))

        return reward_of(Grid(SIDE, seed), act, seed, 400)

    return max(scored(True), scored(False))
