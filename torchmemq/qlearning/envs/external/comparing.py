"""Tries whether the copies of an outside environment are one problem, and whether they follow their seeds."""

import logging
from typing import Any

import numpy as np

from torchmemq.core.settings.errors import InputError

COMPARED_COPIES, COMPARED_STEPS = 3, 300


def any_of(allowed: Any, random: np.random.Generator) -> int:
    """Draw what ``random.choice`` would, in a fraction of its time."""
    (actions,) = allowed.nonzero()
    return int(actions[random.integers(len(actions))])


def _walk(env: Any, copy: Any, first_seed: int = 0, *, seeded: bool = True) -> list[Any]:
    """Return what a copy shows on fixed actions. Unless it is ``seeded``, only a reset before the walk has a seed."""
    random, outcome, shown = np.random.default_rng(0), env.reset_copy(copy, first_seed), list[Any]()
    outcome = outcome if seeded else env.reset_copy(copy, None)
    for step in range(COMPARED_STEPS):
        shown.append(([seen and seen[0] for seen in outcome.seen], repr(outcome.rewards), outcome.terminated))
        if outcome.staying and not any(outcome.staying):
            outcome = env.reset_copy(copy, first_seed + step if seeded else None)
        actions = [
            any_of(seat.allowed(*seen), random)
            if seen and seen[1] is not None and stays
            else random.integers(seat.actions.size)
            for seat, seen, stays in zip(
                env.seats, outcome.seen, outcome.staying or [True] * len(env.seats), strict=True
            )
        ]
        outcome = env.step_copy(copy, list(map(int, actions)))
    return shown


def check_copies(env: Any, *, unseeded: bool) -> bool:
    """Check that all copies of an ``Episodic`` are one problem, since they fill one table.

    Returns:
        If asked about ``unseeded`` resets, whether their episodes follow from the last seed, and differ with it.
    """
    first, *others = (env.new_copy() for _ in range(COMPARED_COPIES))
    walk, declared = _walk(env, first), env.declared(first)
    alike = all(_walk(env, other) == walk for other in others)
    if any(env.declared(other) != declared for other in others) or (not alike and _walk(env, first) == walk):
        raise InputError(
            f"{env.owner}: two copies of it are different problems, as when each draws its own map. "
            "Fix that in env.kwargs, or draw it in reset from the seed and make it part of the observation."
        )
    if not alike:
        logging.getLogger("torchmemq").warning(
            "%s: its episodes do not follow from reset's seed, so results cannot be repeated or resumed exactly.",
            env.owner,
        )
    if not (alike and unseeded):
        return False
    one, same, other = (
        _walk(env, copy, seed, seeded=False) for copy, seed in ((first, 0), (others[0], 0), (first, COMPARED_STEPS))
    )
    return one == same != other
