"""Holds the model that an outside environment declares against the steps that it really takes.

A walk is steered to every action in every state that can be reached. Each outcome must be in the model, and come about
as often as the model says. A difference that is rarer than these trials can show stays unseen.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import bdtr, bdtrc, chdtrc

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.external.comparing import any_of
from torchmemq.qlearning.envs.external.episodic import Episodic
from torchmemq.qlearning.envs.external.seat import RESET, STEP, Seat, number, parts_of
from torchmemq.qlearning.tables.finite_model import FiniteModel

CERTAIN_TRIALS, CHANCE_TRIALS, STARTS = 4, 30, 300
"""For an action with one outcome, for one with several, and for ``reset``."""
AIMLESS_STEPS, MAX_STEPS, STEPS_FOR_A_PLAN = 3000, 1_000_000, 200
FALSE_ALARM = 1e-7
_OF_ANOTHER_FORM = "its declared model P is not of the form of Gymnasium's toy-text environments"
Outcomes = dict[tuple[int, float], float]
"""The chance of each next state and reward. The state after the last is the end."""


Seen = tuple[int, Any]
"""A state, with any mask."""


class _Copy(NamedTuple):
    """The copy of an environment that is tried."""

    seat: Seat
    reset: Callable[[int], Any]
    """Takes a seed, and returns what is ``Seen``."""
    step: Callable[[int], tuple[Any, float, bool, bool]]
    """Takes an action, and returns what is seen, the reward, whether it terminated, and whether the episode goes on."""
    episode_steps: int


class _MismatchError(Exception):
    pass


class _TooFewStepsError(_MismatchError):
    pass


def _rounded(reward: float) -> float:
    """Round a reward, so that one in float32 equals the same in float64."""
    return float(np.float32(reward))


class _Trial:
    def __init__(self, table: dict[Any, Any], start: Any, copy: _Copy) -> None:
        """Prepare a trial. Without the chances of the ``start``, only the moves are tried."""
        self._seat, self._copy = copy.seat, copy
        self.end, self.actions, self._has_start = copy.seat.states.size, copy.seat.actions.size, start is not None
        self.start = np.asarray(start, float).reshape(self.end) if self._has_start else np.zeros(self.end)
        self.cost = np.zeros((self.end + 1, self.actions))
        self.outcomes: list[Outcomes] = [self._declared(table, *pair) for pair in np.ndindex(self.end, self.actions)]
        self.listed = np.array([bool(outcomes) for outcomes in self.outcomes]).reshape(self.end, self.actions)
        self.mask, self._seen = self.listed.copy(), np.zeros(self.end, bool)
        self.moves = [
            (row, state, chance)
            for row, outcomes in enumerate(self.outcomes)
            for (state, _), chance in outcomes.items()
        ]
        row, reached, chance = zip(*self.moves, strict=True)
        self._matrix = csr_array((chance, (row, reached)), shape=(self.mask.size, self.end + 1))[:, : self.end]
        self._lacking = np.array(
            [CHANCE_TRIALS if len(outcomes) > 1 else CERTAIN_TRIALS for outcomes in self.outcomes]
        ).reshape(self.mask.shape)
        self._counts: list[Counter[Any]] = [Counter() for _ in self.outcomes]
        self._starts: Counter[Any] = Counter()

    def _declared(self, table: dict[Any, Any], state: int, action: int) -> Outcomes:
        by_action, found = table.get(self._seat.states.decode(state), {}), dict[tuple[int, float], float]()
        by_action = by_action if isinstance(by_action, dict) else dict(enumerate(by_action))
        for chance, reached, reward, terminated in by_action.get(self._seat.actions.decode(action), ()):
            outcome = self.end if terminated else self._seat.states.encode(reached), _rounded(reward)
            found |= {outcome: found.get(outcome, 0.0) + chance} if chance else {}
            self.cost[state, action] -= chance * reward
        return found

    def _where(self, row: int) -> str:
        return f"action {self._seat.actions.decode(row % self.actions)} in state {self._seat.states.decode(row // self.actions)}"

    def _arrive(self, state: int, given: Any) -> int:
        if not self._seen[state]:
            self._seen[state], self.mask[state] = True, True if given is None else self._seat.allowed(state, given)
            if (absent := self.mask[state] & ~self.listed[state]).any():
                raise _MismatchError(f"leaves out {self._where(state * self.actions + int(absent.argmax()))}")
        return state

    def _reset(self) -> int:
        seen = self._copy.reset(self._starts.total())
        if not self._has_start:
            self.start[seen[0]] = 1
        if not self.start[seen[0]] > 0:
            raise _MismatchError(f"never starts in state {self._seat.states.decode(seen[0])}, as reset did")
        self._starts[seen[0]] += 1
        return self._arrive(*seen)

    def _step(self, state: int, action: int) -> int:
        seen, reward, terminated, staying = self._copy.step(action)
        row, outcome = state * self.actions + action, (self.end if terminated else seen[0], _rounded(reward))
        if outcome not in self.outcomes[row]:
            led = "the end" if terminated else f"state {self._seat.states.decode(seen[0])}"
            raise _MismatchError(f"does not have what {self._where(row)} gave: {led}, and a reward of {reward:g}")
        self._counts[row][outcome] += 1
        self._lacking[state, action] -= 1
        return self._arrive(*seen) if staying else self._reset()

    def _plan(self) -> NDArray[np.float64]:
        """Estimate, for each state and action, the chance of soon coming to one that lacks trials."""
        lacking, value = (self._lacking > 0) & self.mask, np.zeros(self.end)
        while True:
            q = np.where(lacking, 1.0, 0.98 * (self._matrix @ value).reshape(lacking.shape)) * self.mask
            if (q.max(-1) <= 1.01 * value).all():
                return q
            value = q.max(-1)

    def walk(self, most_steps: int = MAX_STEPS) -> None:
        random, state, steps = np.random.default_rng(0), self._reset(), 0
        for _ in range(min(STARTS, most_steps)):
            state = self._reset()
        for steps in range(min(AIMLESS_STEPS, most_steps)):
            state = self._step(state, any_of(self.mask[state], random))
            state = state if (steps + 1) % self._copy.episode_steps else self._reset()
        while (q := self._plan())[self.start > 0].any():
            if steps + 1 >= most_steps or self._lacking[q == 1].sum() > MAX_STEPS:
                raise _TooFewStepsError(f"has states that {most_steps:,} steps are too few to check")
            for _ in range(STEPS_FOR_A_PLAN):
                need = np.where(self._lacking[state] > 0, 2, q[state] % 1) * self.mask[state]
                best = need.argmax() if need.any() else any_of(self.mask[state], random)
                state = self._step(state, int(best)) if q[state].any() and random.random() > 0.01 else self._reset()
            steps += STEPS_FOR_A_PLAN

    def compare_frequencies(self) -> None:
        """Test each outcome by its binomial tail, and all together by Pearson's test."""
        groups: list[tuple[Any, Any, str]] = [
            (dict(enumerate(self.start)), self._starts, "the start")
        ] * self._has_start
        groups += [
            (outcomes, self._counts[row], self._where(row))
            for row, outcomes in enumerate(self.outcomes)
            if len(outcomes) > 1
        ]
        tests, statistic, freedom = sum(len(chances) for chances, *_ in groups), 0.0, 0
        for chances, counts, what in groups:
            total, chance = counts.total(), np.array([listed for listed in chances.values() if listed > 0]).clip(max=1)
            count = np.array([counts[outcome] for outcome, listed in chances.items() if listed > 0])
            if (
                total
                and np.minimum(bdtr(count, total, chance), bdtrc(count - 1, total, chance)).min() < FALSE_ALARM / tests
            ):
                raise _MismatchError(f"has other chances for {what} than {total} trials showed")
            if total * chance.min() >= 5:
                statistic += float(((count - total * chance) ** 2 / (total * chance)).sum())
                freedom += len(count) - 1
        if freedom and chdtrc(freedom, statistic) < FALSE_ALARM:
            raise _MismatchError("has other chances than its steps showed")

    def model(self) -> FiniteModel:
        """States that were never reached have no bearing. They, and the end, stay where they are for nothing."""
        rows = self.actions * np.flatnonzero(~np.append(self._seen, False))[:, None] + np.arange(self.actions)
        moves = [move for move in self.moves if self._seen[move[0] // self.actions]]
        row, reached, chance = map(
            np.array, zip(*moves, *((row, row // self.actions, 1.0) for row in rows.flat), strict=True)
        )
        seen = np.append(self._seen, False)[:, None]
        mask, start = np.vstack([self.mask, self.mask[:1]]) | ~seen, np.append(self.start, 0)
        return FiniteModel.build(
            *divmod(row, self.actions), reached, chance, self.cost * seen, rewards=True, start=start, mask=mask
        )


def checked_model(table: dict[Any, Any], start: Any, env: Episodic, copy: Any) -> FiniteModel | str:
    """Return the model, or why it cannot be trusted. Its last state is the end."""

    def step(action: int) -> tuple[Any, float, bool, bool]:
        (seen,), (reward,), (terminated,), (staying,), _ = env.step_copy(copy, [action])
        return seen, reward, terminated, staying

    tried = _Copy(env.seats[0], lambda seed: env.reset_copy(copy, seed).seen[0], step, env.settings.episode_steps)
    try:
        trial = _Trial(table, start, tried)
    except (TypeError, ValueError):
        return _OF_ANOTHER_FORM
    try:
        trial.walk()
        trial.compare_frequencies()
    except _MismatchError as mismatch:
        return f"its declared model P {mismatch}"
    try:
        return trial.model()
    except InputError as error:
        return f"in its declared model, {error}".rstrip(".")


def contradiction(table: dict[Any, Any], env: Any, seat: Seat, episode_steps: int, most_steps: int) -> str:
    """Say what a twin's steps show against its model, within so many of them. That is empty if they show nothing."""

    def reset(seed: int) -> Seen:
        return seat.read(*parts_of(env.reset(seed=seed), RESET, "reset", "The twin"))

    def step(action: int) -> tuple[Seen, float, bool, bool]:
        observation, reward, ends, cut, info = parts_of(env.step(seat.action(action)), STEP, "step", "The twin")
        return seat.read(observation, info), number(reward, "the reward", "The twin"), bool(ends), not (ends or cut)

    try:
        trial = _Trial(table, None, _Copy(seat, reset, step, episode_steps))
    except (TypeError, ValueError):
        return _OF_ANOTHER_FORM
    try:
        with suppress(_TooFewStepsError):
            trial.walk(min(most_steps, MAX_STEPS))
        trial.compare_frequencies()
    except _MismatchError as mismatch:
        return f"its declared model P {mismatch}"
    return ""
