"""What became of each agent's steps, beside what usually does. This is what a context has to explain.

There are two *channels*: the step's cost, and the value of the state that it led to. Everything is NumPy on the CPU.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
VALUE_SWEEPS, CREDIT_ROUNDS = 30, 20


class History(NamedTuple):
    """One run's joint steps, as ``[step, agent]``. An absent agent has the state −1, and one that terminates has it next."""

    state: Array
    action: Array
    cost: Array
    next_state: Array

    @property
    def has_team_reward(self) -> bool:
        """Say whether all the agents always get the same, which varies."""
        of_present = np.ma.array(self.cost, mask=self.state < 0)
        return bool((of_present.max(1) == of_present.min(1)).all() and of_present.max() > of_present.min())


def numbered(*keys: Array) -> Array:
    """Number the distinct combinations of whole numbers from −1 up. The numbers need not all be used."""
    number = np.zeros((), np.int64)
    for key in keys:
        number = number * (int(key.max()) + 2) + key + 1
        if number.max() > 4 * number.size:
            number = np.unique(number, return_inverse=True)[1].reshape(number.shape)
    return number


def mean_by(group: Array, values: Array) -> Array:
    """Return at each place the mean of its group."""
    return np.asarray((np.bincount(group.ravel(), values.ravel()) / np.bincount(group.ravel()).clip(min=1))[group])


def values_of(history: History, owner: Array, gamma: float) -> Array:
    """Return the value of each state and of each next state, as ``[2, step, agent]``, if the agents go on as they did.

    Agents with the same ``owner[agent]`` share their values.
    """
    both = numbered(np.broadcast_to(owner, (2, *history.state.shape)), np.stack([history.state, history.next_state]))
    here, there, places = *both.reshape(2, -1), int(both.max()) + 1
    visits, is_present = np.bincount(here, minlength=places), history.state.ravel() >= 0
    share = is_present / visits[here]
    moves = sparse.csr_array((share * (history.next_state.ravel() >= 0), (here, there)), (places, places))
    value = cost = np.bincount(here, share * history.cost.ravel(), places)
    for _ in range(VALUE_SWEEPS if gamma else 0):
        value = cost + gamma * moves @ np.where(visits > 0, value, value @ visits / len(here))
    value = np.where(visits > 0, value, value @ visits / len(here))
    return np.asarray(value[both] * (np.stack([history.state, history.next_state]) >= 0))


def credited(history: History, context: Array) -> Array:
    """Return each agent's part ``[step, agent]`` of a team's cost, which all of them get.

    Backfitting takes from it what the other agents' own states, actions and contexts explain. The parts are scaled so that
    their means add up to the sum of the agents' costs.
    """
    is_present = history.state >= 0
    left = (history.cost * is_present).sum(1) / is_present.sum(1).clip(min=1)
    mean, effect = left.mean(), np.zeros(context.shape)
    left, cells = left - mean, numbered(history.state, history.action, context).T.copy()
    for _ in range(CREDIT_ROUNDS):
        for agent, of_agent in enumerate(cells):
            change = mean_by(of_agent, left)
            effect[:, agent] += change
            left = left - change
    return np.asarray(mean + len(cells) * (effect + left[:, None]))


class Outcomes(NamedTuple):
    """``[channel, step, agent]``."""

    excess: Array
    """Over the mean of the same agent, state and action. The two channels add up to the excess of a Bellman target."""
    is_bad: Array
    chance_of_bad: Array
    """Of the same agent, state and action. It is 0 where the outcome never varies, and such steps tell nothing."""


def outcomes_of(history: History, gamma: float, context: Array, *, within_context: bool) -> Outcomes:
    """Compare each step with those of the same agent, state and action, and if asked, of the same ``context[step, agent]``."""
    agent = np.broadcast_to(np.arange(history.state.shape[1]), history.state.shape)
    cell = numbered(agent, history.state, history.action, context * within_context)
    cost = credited(history, context) if history.has_team_reward else history.cost
    channels = cost, gamma * values_of(history._replace(cost=cost), agent[0], gamma)[1]
    excess = np.stack([(channel - mean_by(cell, channel)) * (history.state >= 0) for channel in channels])
    rounding = 1e-6 * np.array([np.abs(channel).max() for channel in channels])
    is_bad = excess > rounding[:, None, None]
    chance = np.stack([mean_by(cell, of_channel) for of_channel in is_bad])
    return Outcomes(excess.astype(np.float32), is_bad, chance.astype(np.float32))


def are_alike(history: History, column: Array, gamma: float) -> bool:
    """Say whether the agents fare alike in the same state and ``column``, which is an action with a context.

    By Akaike's criterion, means of their own are worth it if they explain twice what chance would. One odd agent is enough.
    """
    agents, is_present = history.state.shape[1], history.state >= 0
    cell = numbered(history.state, column)
    own = numbered(np.broadcast_to(np.arange(agents), cell.shape), cell)
    in_cell, in_own = (np.bincount(group.ravel())[group] for group in (cell, own))
    for channel in (history.cost, gamma * values_of(history, np.zeros(agents, int), gamma)[1]):
        excess = (channel - mean_by(cell, channel)) * is_present
        variance = mean_by(cell, excess**2)
        varies = variance > (1e-6 * np.abs(channel).max()) ** 2
        explained = (varies * mean_by(own, excess) ** 2 / variance.clip(min=1e-300)).sum(0)
        by_chance = (varies * (1 / in_own - 1 / in_cell)).sum(0)
        if explained.sum() > 2 * by_chance.sum() or (explained > 2 * by_chance + 8 * np.log(agents)).any():
            return False
    return True
