"""The problems. Our defaults were chosen on ``SEEN``, and never on ``UNSEEN``."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from scipy.stats import binom, poisson

from benchmarks.textbook.world import Outcome, State, World
from torchmemq.qlearning.envs.harvesting import HarvestingSettings


def _toy_text(
    name: str, changed_rewards: dict[tuple[int, int], float], reward_noise: float = 0, **options: Any
) -> World:
    toy: Any = gymnasium.make(name, **options).unwrapped

    def outcomes(state: State, action: int) -> Iterator[Outcome]:
        for chance, reached, reward, ends in toy.P[state[0]][action]:
            yield Outcome(chance, None if ends else (int(reached),), changed_rewards.get((state[0], action), reward))

    starts = [(int(state),) for state in toy.initial_state_distrib.nonzero()[0]]
    return World((len(toy.P),), len(toy.P[0]), outcomes, starts, episode_steps=200, reward_noise=reward_noise)


def taxi(*, is_rainy: bool = False) -> World:
    return _toy_text("Taxi-v4", {}, is_rainy=is_rainy)


def lake(success_rate: float = 1 / 3) -> World:
    return _toy_text("FrozenLake8x8-v1", {}, success_rate=success_rate)


def cliff(*, has_toll: bool = True) -> World:
    """Make CliffWalking, in which one step of the shortest way may cost 100."""
    return _toy_text("CliffWalking-v1", {(30, 1): -100} if has_toll else {}, 0.1 * has_toll)


def lock(length: int = 30) -> World:
    """Make a combination lock. A wrong digit leads back to the start, and only the last right one pays."""
    combination = np.random.default_rng(1).integers(2, size=length)

    def outcomes(state: State, digit: int) -> list[Outcome]:
        if digit != combination[state[0]]:
            return [Outcome(1, (0,), 0)]
        return [Outcome(1, (state[0] + 1,), 0) if state[0] < length - 1 else Outcome(1, None, 1)]

    return World((length,), 2, outcomes, [(0,)], episode_steps=1000)


def needle() -> World:
    """Make a problem of one step, in which action 0 pays a little, and action 1 pays well in a single state."""
    rewards = np.zeros((8, 8, 4))
    rewards[..., 0], rewards[3, 4, 1] = 0.1, 3
    starts = list(np.ndindex(8, 8))
    return World((8, 8), 4, lambda state, action: [Outcome(1, None, rewards[state][action])], starts, reward_noise=0.1)


def inventory(demand: float = 5, *, as_index: bool = False) -> World:
    """Make the lost-sales problem with a lead time of two (Zipkin, 2008). A lost sale costs nine times a held item."""
    chances = poisson.pmf(np.arange(25), demand)

    def outcomes(state: State, order: int) -> Iterator[Outcome]:
        stock, on_its_way = state
        for asked, chance in enumerate(chances):
            held, lost = max(stock - asked, 0), max(asked - stock, 0)
            yield Outcome(chance, (min(held + on_its_way, 30), order), -held - 9 * lost)

    return World((31, 13), 13, outcomes, [(8, 5)], as_index=as_index)


def cars(requests: tuple[int, int] = (3, 4)) -> World:
    """Make Jack's car rental (Sutton and Barto, example 4.2), with at most 12 cars at a site."""
    most, counts = 12, np.arange(20)

    def day(held: int, mean_requests: int, mean_returns: int) -> tuple[Any, float]:
        """Return a site's distribution of cars in the evening, and its mean rentals."""
        asked, rented = poisson.pmf(counts, mean_requests), counts.clip(max=held)
        evening = np.add.outer(held - rented, counts).clip(max=most)
        return np.bincount(evening.ravel(), np.outer(asked, poisson.pmf(counts, mean_returns)).ravel()), asked @ rented

    sites = [[day(held, *means) for held in range(most + 1)] for means in zip(requests, (3, 2), strict=True)]

    def outcomes(state: State, action: int) -> Iterator[Outcome]:
        moved = int(np.clip(action - 3, -state[1], state[0]))
        first, second = sites[0][min(state[0] - moved, most)], sites[1][min(state[1] + moved, most)]
        income = 10 * (first[1] + second[1]) - 2 * abs(action - 3)
        for evening, chance in np.ndenumerate(np.outer(first[0], second[0])):
            yield Outcome(chance, evening, income)

    return World((most + 1, most + 1), 7, outcomes, [(6, 6)], gamma=0.9, reward_noise=20)


def river(length: int = 12) -> World:
    """Make RiverSwim (Strehl and Littman, 2008). Drifting pays a little, and the source pays well."""

    def outcomes(state: State, swims: int) -> list[Outcome]:
        place, down = state[0], (max(state[0] - 1, 0),)
        if not swims:
            return [Outcome(1, down, 0.005 * (place == 0))]
        reward, up = float(place == length - 1), (min(place + 1, length - 1),)
        return [Outcome(0.35, up, reward), Outcome(0.6, state, reward), Outcome(0.05, down, 0)]

    return World((length,), 2, outcomes, [(0,)])


def bandits() -> World:
    """Make five bandits. Each one's best arm pays one time in ten, and its other three one time in fifty."""

    def outcomes(state: State, arm: int) -> list[Outcome]:
        chance = 0.1 if arm == state[0] % 4 else 0.02
        return [Outcome(chance, None, 1), Outcome(1 - chance, None, 0)]

    return World((5,), 4, outcomes, [(n,) for n in range(5)])


def replacement(wear: float = 0.6) -> World:
    """Make a machine that costs more to run as it wears, and can be replaced (after Rust, 1987)."""

    def outcomes(state: State, replaces: int) -> Iterator[Outcome]:
        age = 0 if replaces else state[0]
        for more, chance in enumerate(poisson.pmf(np.arange(5), wear)):
            yield Outcome(chance, (min(age + more, 39),), -0.2 * age - 12 * replaces)

    return World((40,), 2, outcomes, [(0,)], reward_noise=2)


def admission(finishing: float = 0.06) -> World:
    """Make ten servers that admit or refuse customers of four prices (Sutton and Barto, example 10.2)."""

    def outcomes(state: State, admits: int) -> Iterator[Outcome]:
        free, kind = state
        served = int(admits and free > 0)
        busy = 10 - free + served
        for freed, next_kind in np.ndindex(busy + 1, 4):
            yield Outcome(binom.pmf(freed, busy, finishing) / 4, (free - served + freed, next_kind), served * 2**kind)

    return World((11, 4), 2, outcomes, [(10, kind) for kind in range(4)])


def windy(gusts: float = 2 / 3) -> World:
    """Make the windy gridworld with gusts of one row up or down (Sutton and Barto, exercise 6.10)."""
    wind, moves = (0, 0, 0, 1, 1, 1, 2, 2, 1, 0), ((-1, 0), (0, 1), (1, 0), (0, -1))

    def outcomes(state: State, action: int) -> Iterator[Outcome]:
        (row, column), (down, right) = state, moves[action]
        for gust, chance in ((-1, gusts / 2), (0, 1 - gusts), (1, gusts / 2)):
            lift = wind[column] + gust if wind[column] else 0
            reached = min(max(row + down - lift, 0), 6), min(max(column + right, 0), 9)
            yield Outcome(chance, None if reached == (3, 7) else reached, -1)

    return World((7, 10), 4, outcomes, [(3, 0)], episode_steps=200)


def thermostat(heating: float = 1.0, loss: float = 0.15) -> World:
    """Make a room that should stay at level 13, with a heater of four powers and five levels of weather."""

    def outcomes(state: State, power: int) -> Iterator[Outcome]:
        inside, outside = state
        mean = inside + heating * power - loss * (inside - 2 * outside)
        chances = np.exp(-((np.arange(20) - np.clip(mean, 0, 19)) ** 2))
        for level, (change, chance) in itertools.product(range(20), ((-1, 0.1), (0, 0.8), (1, 0.1))):
            weather = min(max(outside + change, 0), 4)
            yield Outcome(chance * chances[level] / chances.sum(), (level, weather), -abs(inside - 13) - 0.8 * power)

    return World((20, 5), 4, outcomes, [(8, 2)])


def streaming(outage: float = 0.02) -> World:
    """Make a video player that chooses among four bitrates. A rare outage drains its buffer, and a stall costs 50."""

    def outcomes(state: State, bitrate: int) -> Iterator[Outcome]:
        buffered, link = state
        for (is_out, of_outage), change in itertools.product(((1, outage), (0, 1 - outage)), (-1, 0, 1)):
            left = buffered - round((1 + bitrate) / (1 + link) * 2) - 5 * is_out
            reached = min(max(left, 0) + 2, 15), min(max(link + change, 0), 3)
            yield Outcome(of_outage / 3, reached, 1 + bitrate - 50 * (left < 0))

    return World((16, 4), 4, outcomes, [(8, 2)])


def forest(fire: float = 0.05) -> World:
    """Make a forest that pays more the older it is cut, and may burn down before that."""

    def outcomes(state: State, cuts: int) -> list[Outcome]:
        older = (min(state[0] + 1, 24),)
        return [Outcome(1, (0,), state[0] ** 2 / 10)] if cuts else [Outcome(fire, (0,), 0), Outcome(1 - fire, older, 0)]

    return World((25,), 2, outcomes, [(0,)])


def gambler(winning: float = 0.4) -> World:
    """Make the gambler's problem (Sutton and Barto, example 4.3), with a goal of 32 and stakes of up to 8."""

    def outcomes(state: State, action: int) -> Iterator[Outcome]:
        capital = state[0] + 1
        stake = min(action + 1, capital, 32 - capital)
        for chance, after in ((winning, capital + stake), (1 - winning, capital - stake)):
            yield Outcome(chance, (after - 1,) if 0 < after < 32 else None, float(after == 32))

    return World((31,), 8, outcomes, [(n,) for n in range(31)])


def deep_sea(treasure: float = 1.0) -> World:
    """Make Deep Sea (Osband and others, 2019) of size 12. Each move right costs a little, and only twelve of them pay."""
    size = 12
    leads_right = np.random.default_rng(2).integers(2, size=(size, size))

    def outcomes(state: State, action: int) -> list[Outcome]:
        (depth, column), goes_right = state, action == leads_right[state]
        reward = goes_right * (treasure * (column == size - 1) - 0.01 / size)
        reached = depth + 1, min(column + 1, size - 1) if goes_right else max(column - 1, 0)
        return [Outcome(1, reached if depth < size - 1 else None, reward)]

    return World((size, size), 2, outcomes, [(0, 0)])


def tandem(arrival: float = 0.4) -> World:
    """Make two queues in a row that share one server. A job costs 1 in the first, and 2 in the second."""

    def outcomes(state: State, serves_second: int) -> Iterator[Outcome]:
        for (arrives, of_arrival), (is_done, of_service) in itertools.product(
            ((1, arrival), (0, 1 - arrival)), ((1, 0.9), (0, 0.1))
        ):
            first, second = state
            served = is_done * (state[serves_second] > 0)
            first, second = (first, second - served) if serves_second else (first - served, second + served)
            reached = min(first + arrives, 11), min(second, 11)
            yield Outcome(of_arrival * of_service, reached, -state[0] - 2 * state[1])

    return World((12, 12), 2, outcomes, [(4, 4)])


def harvesting() -> World:
    """Make ``env=harvesting`` from its formulas."""
    settings = HarvestingSettings(name="harvesting")
    *sizes, actions = settings.sizes
    every_state = list(np.ndindex(*sizes))
    parts, action = torch.tensor(every_state).T[:, :, None, None].unbind(), torch.arange(actions)[:, None]
    chances = settings.chances(parts, action)
    events = torch.tensor(list(np.ndindex(*map(len, chances)))).unbind(-1)
    chance = torch.ones(len(every_state), actions, len(events[0]))
    for of_event, event in zip(chances, events, strict=True):
        chance *= sum(of_value * (event == value) for value, of_value in enumerate(of_event))
    reached, cost = settings.outcome(parts, action, events)
    table = chance, settings.number(reached).expand_as(chance), -cost.expand_as(chance)

    def outcomes(state: State, power: int) -> Iterator[Outcome]:
        rows = (column[np.ravel_multi_index(state, sizes), power].tolist() for column in table)
        return (Outcome(share, every_state[number], reward) for share, number, reward in zip(*rows, strict=True))

    return World(tuple(sizes), actions, outcomes, every_state)


class Problem(NamedTuple):
    make: Callable[[], World]
    samples: int
    wrong_twin: Callable[[], World] | None = None


SEEN = {
    "taxi": Problem(taxi, 16_000, lambda: taxi(is_rainy=True)),
    "lake": Problem(lake, 16_000, lambda: lake(1)),
    "toll": Problem(cliff, 8000, lambda: cliff(has_toll=False)),
    "lock": Problem(lock, 16_000),
    "needle": Problem(needle, 8000),
    "inventory": Problem(inventory, 2000, lambda: inventory(3.5)),
    "inventory_plain": Problem(lambda: inventory(as_index=True), 8000, lambda: inventory(3.5, as_index=True)),
    "cars": Problem(cars, 2000, lambda: cars((5, 2))),
    "river": Problem(river, 4000),
    "bandits": Problem(bandits, 4000),
    "replacement": Problem(replacement, 2000, lambda: replacement(1.5)),
    "admission": Problem(admission, 2000, lambda: admission(0.2)),
    "windy": Problem(windy, 4000, lambda: windy(0)),
    "thermostat": Problem(thermostat, 2000, lambda: thermostat(2, 0.05)),
    "streaming": Problem(streaming, 8000, lambda: streaming(0)),
}
UNSEEN = {
    "forest": Problem(forest, 2000, lambda: forest(0.3)),
    "gambler": Problem(gambler, 8000, lambda: gambler(0.6)),
    "deep_sea": Problem(deep_sea, 8000, lambda: deep_sea(0)),
    "tandem": Problem(tandem, 2000, lambda: tandem(0.1)),
}
PROBLEMS = SEEN | UNSEEN
