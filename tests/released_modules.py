"""The modules that release cbb5baa stored in ``release/cbb5baa/modules``, and the samples that they were given."""

import gymnasium
import numpy as np

import torchmemq

STORED_AFTER, CONTINUED_TO = 300, 400
"""Both leave some samples waiting for a full block."""


def draws(number, *sizes):
    return [int(draw) for draw in np.random.default_rng(number).integers(sizes)]


def step_of_one(agent, number):
    """The actions are not the agent's, so that rounding cannot send two processors different ways."""
    first, second, action, noise = draws(number, 3, 2, 2, 8)
    agent.act((first, second), mask=[1, 1])
    reward, reached = first * action - second + noise / 8, ((first + action) % 3, noise % 2)
    agent.update((first, second), action, reward, reached, noise == 7)


def step_of_team(team, number):
    first, second, *actions, noise = draws(number, 2, 2, 2, 2, 8)
    seen, taken = {"a": first, "b": second}, dict(zip("ab", actions, strict=True))
    team.act(seen)
    rewards = {"a": float(actions[0] != actions[1]) + noise / 8, "b": first * actions[1] / 2}
    team.update(seen, taken, rewards, {"a": noise % 2, "b": actions[0]})


def either_is_busy(observations):
    return bool(observations["a"] or observations["b"])


def others_action(observations, actions):
    return {"a": actions["b"], "b": actions["a"]}


def with_twins():
    earlier = torchmemq.MEMQ((3, 2), 2, gamma=0.8)
    for number in range(1000, 1200):
        step_of_one(earlier, number)
    return torchmemq.MEMQ((3, 2), 2, gamma=0.8, cousins=[torchmemq.StructureCousin(), torchmemq.Twin(earlier)])


def with_gymnasiums_spaces():
    spaces = gymnasium.spaces.MultiDiscrete([3, 2]), gymnasium.spaces.Discrete(2)
    return torchmemq.MEMQ(*spaces, gamma=0.8, cousins=[torchmemq.PowerCousin(2)])


TEAM = {"a": 2, "b": 2}, {"a": 2, "b": 2}
MODULES = {
    "memq": (lambda: torchmemq.MEMQ((3, 2), 2, gamma=0.8), step_of_one),
    "memq_twin": (with_twins, step_of_one),
    "memq_powers": (with_gymnasiums_spaces, step_of_one),
    "mixed_memq": (lambda: torchmemq.MixedMEMQ(*TEAM, gamma=0.8), step_of_team),
    "mixed_memq_context": (
        lambda: torchmemq.MixedMEMQ(*TEAM, gamma=0.8, coordinated=either_is_busy, context=others_action, contexts=2),
        step_of_team,
    ),
}


def tables_of(module):
    values = module.q_values
    return values if isinstance(values, dict) else {"q": values}
