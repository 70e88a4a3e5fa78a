"""Takes steps in a user's simulator that has no model. Each is a row of state, action, next state, count and cost."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.external.bins import OPEN, centre
from torchmemq.qlearning.envs.external.codec import BinnedCodec, Codec
from torchmemq.qlearning.envs.external.seat import RESET, STEP, Seat, brief, number, parts_of

EPISODE_STEPS = 1000
"""A walk starts anew after so many steps, so that no trap takes them all."""
WALKS_HORIZON = 20
"""A walk looks about so many steps ahead for pairs that it has seldom tried."""
Step = tuple[int, int, int, float, float]


def walk(env: Any, seat: Seat, samples: int, seed: int) -> list[Step]:
    """Walk through a Gymnasium environment, towards the pairs that have been tried least.

    A pair with n tries pays 1/√n, and the walk is greedy on the discounted sum of that, which it learns as it goes.
    """
    random, discount = np.random.default_rng(seed % 2**32), 1 - 1 / WALKS_HORIZON
    tries: dict[int, list[int]] = defaultdict(lambda: [0] * seat.actions.size)
    novelty: dict[int, list[float]] = defaultdict(lambda: (WALKS_HORIZON + random.random(seat.actions.size)).tolist())

    def most_novel(state: int, mask: Any) -> int:
        allowed = range(seat.actions.size) if mask is None else np.flatnonzero(seat.allowed(state, mask)).tolist()
        return int(max(allowed, key=novelty[state].__getitem__))

    state, mask = seat.read(*parts_of(env.reset(seed=seed % 2**31), RESET, "reset", "The twin"))
    rows, age = [], 0
    for _ in range(samples):
        action = most_novel(state, mask)
        observation, reward, ends, cut, info = parts_of(env.step(seat.action(action)), STEP, "step", "The twin")
        (reached, mask), age = seat.read(observation, info), age + 1
        rows.append((state, action, -1 if ends else reached, 1.0, -float(reward)))
        if ends or cut or age == EPISODE_STEPS:
            (reached, mask), age = seat.read(*parts_of(env.reset(), RESET, "reset", "The twin")), 0
        tries[state][action] += 1
        ahead = discount * novelty[reached][most_novel(reached, mask)]
        novelty[state][action] = tries[state][action] ** -0.5 + ahead
        state = reached
    return rows


def _observation_in(codec: Codec, state: int, random: np.random.Generator) -> Any:
    """Return an observation of this state. A real number is drawn within its bin, or else a small step would never leave it."""
    if not isinstance(codec, BinnedCodec):
        return codec.decode(state)
    values = []
    for digit, start, edges in zip(np.unravel_index(state, codec.sizes), codec.starts, codec.edges, strict=True):
        is_bounded = bool(edges) and max(-edges[digit], edges[digit + 1]) < OPEN
        fixed = centre(int(digit), edges) if edges else int(digit) + start
        values.append(random.uniform(edges[digit], edges[digit + 1]) if is_bounded else fixed)
    return codec.shown(tuple(values) if len(values) > 1 else values[0])


def _checked_step(returned: Any, states: Codec, call: str) -> tuple[int, float, float]:
    if not isinstance(returned, tuple | list) or len(returned) != len(("observation", "reward", "terminated")):
        raise InputError(f"{call} returned {brief(returned)}. Return (next observation, reward, terminated).")
    observation, reward, terminated = returned
    try:
        reached = -1 if number(terminated, "terminated", call) else states.encode(observation)
    except (InputError, TypeError) as error:
        raise InputError(f"{call} returned {brief(returned)}. {error}") from None
    return reached, 1.0, -number(reward, "the reward", call)


def from_every_pair(step: Callable[..., Any], codecs: tuple[Codec, Codec], samples: int, seed: int) -> list[Step]:
    """Call ``step(observation, action, rng)`` equally often for each pair. It returns ``None`` for an action that is not allowed.

    All of a state's actions get the same random numbers, so that the gaps between them have less noise.
    """
    states, actions = codecs
    if not (repeats := samples // (states.size * actions.size)):
        raise InputError(
            f"The twin has {samples:,} samples for {states.size * actions.size:,} pairs of a state and an action. "
            "Give it at least as many, or give an environment to walk through."
        )
    random, rows = np.random.default_rng(seed % 2**32), []
    choices = [actions.shown(actions.decode(action)) for action in range(actions.size)]
    for state in np.arange(states.size).repeat(repeats).tolist():
        observation, start = _observation_in(states, state, random), random.bit_generator.state
        for action, choice in enumerate(choices):
            random.bit_generator.state = start
            if (returned := step(observation, choice, random)) is not None:
                rows.append((state, action, *_checked_step(returned, states, f"The twin's step{observation, choice}")))
        # The last action may have drawn fewer numbers than another.
        random.bit_generator.advance(2**64)  # type: ignore[attr-defined]
    if not rows:
        raise InputError("The twin's step returned None for every pair. Return (next observation, reward, terminated).")
    return rows
