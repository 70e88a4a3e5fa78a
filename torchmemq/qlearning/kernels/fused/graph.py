"""Numba kernels for ``kernels.graph``. A change of one action touches only the terms that it disturbs."""

from typing import Any

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, filling, loop
from torchmemq.qlearning.kernels.graph import GREEDY_SWEEPS, MOST_COUNTED, WIDTH


def _room(terms: Array, valid: Array, state: Array, *_: Any) -> tuple[Array, ...]:
    """Make the result; and room for one state's terms, its counts, the pairs that are taken, and a joint action."""
    pairs = state.shape[2] * valid.shape[3]
    by_pair = np.empty((pairs, MOST_COUNTED + 1), np.float32), np.empty(pairs, np.int64), np.empty(pairs, np.bool_)
    return np.zeros(state.shape, np.int64), *by_pair, np.empty(state.shape[2], np.int64)


@loop
def _read(terms: Array, valid: Array, state: Array, rows: Array, counts: Array, is_taken: Array) -> None:
    """Fill in the terms ``rows[pair, context]`` of one run's joint state, and clear the rest."""
    actions = valid.shape[2]
    for agent in range(len(state)):
        for action in range(actions):
            pair, local = agent * actions + action, state[agent]
            is_valid = action == 0 if local < 0 else valid[agent % len(valid), local, action]
            counts[pair], is_taken[pair] = 0, False
            for context in range(MOST_COUNTED + 1):
                term = np.float32(0) if local < 0 else terms[agent, local, action * WIDTH + context]
                rows[pair, context] = term if is_valid else np.inf


@loop
def _count(victims: Array, pair: int, change: int, counts: Array) -> None:
    for place in range(victims.shape[1]):
        if victims[pair, place] < 0:
            break
        counts[victims[pair, place]] += change


@filling(_room, room=4)
def enumerated(
    terms: Array,
    valid: Array,
    state: Array,
    where: Array,
    victims: Array,
    found: Array,
    rows: Array,
    counts: Array,
    is_taken: Array,
    action: Array,
) -> None:
    (runs, batch, agents), actions = state.shape, valid.shape[3]
    for job in range(runs * batch):
        run, place = divmod(job, batch)
        if not where[run, place]:
            continue
        local, disturbed, least = state[run, place], victims[run], np.float32(np.inf)
        _read(terms[run], valid[run], local, rows, counts, is_taken)
        for agent in range(agents):
            action[agent] = 0
            _count(disturbed, agent * actions, int(local[agent] >= 0), counts)
        for _ in range(actions**agents):
            total = 0.0
            for agent in range(agents):
                pair = agent * actions + action[agent]
                total += rows[pair, min(counts[pair], MOST_COUNTED)]
            if np.float32(total) < least:
                least = np.float32(total)
                for agent in range(agents):
                    found[run, place, agent] = action[agent]
            for agent in range(agents - 1, -1, -1):
                _count(disturbed, agent * actions + action[agent], -int(local[agent] >= 0), counts)
                action[agent] = (action[agent] + 1) % actions
                _count(disturbed, agent * actions + action[agent], int(local[agent] >= 0), counts)
                if action[agent]:
                    break


@loop
def _start(
    rows: Array, state: Array, victims: Array, action: Array, counts: Array, is_taken: Array, safest: Array
) -> Any:
    """Give each agent its best action in the worst context, which has the term ``safest``.

    Return the mean gain from being undisturbed.
    """
    actions, stakes = len(rows) // len(state), 0.0
    for agent in range(len(state)):
        safest[agent] = best = np.float32(np.inf)
        for choice in range(actions):
            pair = agent * actions + choice
            worst, best = max(rows[pair, 0], rows[pair, 1], rows[pair, 2]), min(best, rows[pair, 0])
            if worst < safest[agent]:
                safest[agent], action[agent] = worst, choice
        stakes += safest[agent] - best
        if state[agent] >= 0:
            is_taken[agent * actions + action[agent]] = True
            _count(victims, agent * actions + action[agent], 1, counts)
    return np.float32(stakes) / np.float32(len(state))


@loop
def _cost_of_move(rows: Array, victims: Array, pair: int, counts: Array, is_taken: Array) -> Any:
    cost = rows[pair, min(counts[pair], MOST_COUNTED)]
    for place in range(victims.shape[1]):
        victim = victims[pair, place]
        if victim < 0:
            break
        if is_taken[victim] and counts[victim] < MOST_COUNTED:
            cost += rows[victim, counts[victim] + 1] - rows[victim, counts[victim]]
    return cost


@loop
def _soften(rows: Array, safest: Array, firmness: Any, softened: Array) -> None:
    actions = len(rows) // len(safest)
    for agent in range(len(safest)):
        for pair in range(agent * actions, (agent + 1) * actions):
            gain = max(safest[agent] - rows[pair, 0], np.float32(0))
            for context in range(MOST_COUNTED + 1):
                softened[pair, context] = min(
                    rows[pair, context], rows[pair, 0] + firmness * (gain * np.float32(context))
                )


def _room_to_anneal(
    terms: Array, valid: Array, state: Array, where: Array, victims: Array, colour: Array, *_: Any
) -> Any:
    found, rows, counts, is_taken, _action = _room(terms, valid, state)
    safest, order = np.empty(state.shape[2], np.float32), colour.argsort(-1, kind="stable")
    return found, rows, counts, is_taken, np.empty_like(rows), safest, order


@filling(_room_to_anneal, room=6)
def annealed(
    terms: Array,
    valid: Array,
    state: Array,
    where: Array,
    victims: Array,
    colour: Array,
    noise: Array,
    firmness: Array,
    found: Array,
    rows: Array,
    counts: Array,
    is_taken: Array,
    softened: Array,
    safest: Array,
    order: Array,
) -> None:
    (runs, batch, agents), actions = state.shape, valid.shape[3]
    for job in range(runs * batch):
        run, place = divmod(job, batch)
        if not where[run, place]:
            continue
        local, disturbed, action = state[run, place], victims[run], found[run, place]
        _read(terms[run], valid[run], local, rows, counts, is_taken)
        stake = _start(rows, local, disturbed, action, counts, is_taken, safest)
        for sweep in range(len(noise) + GREEDY_SWEEPS):
            is_noisy, has_changed = sweep < len(noise) and stake != 0, False
            if is_noisy:
                _soften(rows, safest, firmness[sweep], softened)
            used = softened if is_noisy else rows
            for turn in range(agents):
                agent = order[run, turn]
                if local[agent] < 0:
                    continue
                first, before, least = agent * actions, action[agent], np.float32(np.inf)
                is_taken[first + before] = False
                _count(disturbed, first + before, -1, counts)
                for choice in range(actions):
                    cost = _cost_of_move(used, disturbed, first + choice, counts, is_taken)
                    if is_noisy:
                        cost += stake * noise[sweep, agent, choice]
                    if cost < least:
                        least, action[agent] = cost, choice
                is_taken[first + action[agent]] = True
                _count(disturbed, first + action[agent], 1, counts)
                has_changed |= action[agent] != before
            if not (is_noisy or has_changed):
                break
