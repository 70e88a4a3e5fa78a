"""Many copies of a Python environment as one batch."""

import logging
import weakref
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor

from torchmemq.compute.batch import Batch
from torchmemq.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.envs.external.seat import Seat, brief, fingerprint
from torchmemq.settings.base import Named
from torchmemq.settings.errors import InputError

MAX_COPIES, LARGEST_REWARD = 20_000, 3e38
COMPARED_COPIES, COMPARED_STEPS = 3, 300


class EpisodicSettings(Named):
    id: str
    kwargs: dict[str, Any] = Field(default_factory=dict)
    episode_steps: int = Field(1000, ge=1, le=10**6)
    mask_form: Literal["auto", "joint", "by_dimension"] = "auto"


class Outcome(NamedTuple):
    """What one copy shows after a reset or a step. The lists go by agent, and hold ``None`` for an absent one."""

    seen: Sequence[tuple[int, Any] | None]
    rewards: Sequence[float] = ()
    terminated: Sequence[bool] = ()
    staying: Sequence[bool] = ()
    """Who acts in the next step."""
    coordinated: bool = False


class Arrays(NamedTuple):
    """What the copies show, ``[run, stream, agent]`` or ``[run, stream]``. Each step overwrites them."""

    state: NDArray[np.int64]
    reached: NDArray[np.int64]
    """Where the step led, before any reset."""
    ahead: NDArray[np.int64]
    """The same, but −1 after termination."""
    cost: NDArray[np.float32]
    coordinated: NDArray[np.bool_]
    met: NDArray[np.bool_]
    """Whether the state that was reached is coordinated."""
    ended: NDArray[np.bool_]


def _close(copies: Sequence[Any]) -> None:
    for copy in copies:
        getattr(copy, "close", list)()


class Episodic(Environment):
    """Each episode has its own seed, so a copy's state can be saved as that seed's number and the actions since.

    With several agents there is one more state, the last, for those that are absent.
    """

    rewards = True
    learning: ClassVar[dict[str, Any]] = {"initial_value": 0.0, "rate_scale": 10.0, "rate_power": 0.6}
    saved = ("action_mask", "_episode", "_age", "_history")

    @classmethod
    @abstractmethod
    def make(cls, settings: Any) -> Any:
        """One copy."""

    @classmethod
    @abstractmethod
    def seats_of(cls, copy: Any, settings: Any) -> list[Seat]: ...

    @abstractmethod
    def reset_copy(self, copy: Any, seed: int) -> Outcome: ...

    @abstractmethod
    def step_copy(self, copy: Any, actions: list[int]) -> Outcome: ...

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        copy = cls.make(settings)
        try:
            seats = cls.seats_of(copy, settings)
        finally:
            _close([copy])
        states, actions = max(seat.states.size for seat in seats), max(seat.actions.size for seat in seats)
        return Spaces(len(seats), states + (len(seats) > 1), actions, getattr(settings, "interchangeable", True))

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        (agents, states, actions), shape = self.spaces[:3], (batch.runs, batch.streams)
        if batch.runs * batch.streams > MAX_COPIES:
            raise InputError(
                f"trainer.streams={batch.streams}: at most {MAX_COPIES:,} copies run at once. Lower it, or runs."
            )
        self.owner, self._made = f"env.id={settings.id}", list[Any]()
        self._closer = weakref.finalize(self, _close, self._made)
        self._copies = [self.new_copy() for _ in range(batch.runs * batch.streams)]
        self.seats = self.seats_of(self._copies[0], settings)
        if batch.phase == "training":
            self._check_copies()
        counts = torch.tensor([seat.actions.size for seat in self.seats])
        self.action_mask = (
            (torch.arange(actions) < counts[:, None, None]).repeat(batch.runs, 1, states, 1).to(batch.device)
        )
        self._masks: dict[tuple[int, int, int], tuple[bytes, bytes]] = {}
        self._keys = batch.generator("episodes").keys.tolist()
        self._episode, self._age = torch.zeros(shape, dtype=torch.long), torch.zeros(shape, dtype=torch.long)
        self._history = torch.zeros(*shape, settings.episode_steps, agents, dtype=torch.int32)
        each = (np.zeros((*shape, agents), kind) for kind in (np.int64, np.int64, np.int64, np.float32))
        self.arrays = Arrays(*each, *(np.zeros(shape, bool) for _ in range(3)))
        counters = self._age.numpy(), self._episode.numpy(), self._history.numpy()
        self._views: list[Any] = [own.reshape(-1).data for own in (*self.arrays, *counters)]
        """Flat, and quicker than arrays for one element at a time."""
        self.loaded()

    def new_copy(self) -> Any:
        self._made.append(self.make(self.settings))
        return self._made[-1]

    def close(self) -> None:
        self._closer()

    def declared(self, copy: Any) -> Any:
        """What a copy says of its own problem, in a form that can be compared."""
        return None

    def _walk(self, copy: Any) -> list[Any]:
        """What a copy shows on fixed seeds and actions."""
        random, outcome, shown = np.random.default_rng(0), self.reset_copy(copy, 0), list[Any]()
        for step in range(COMPARED_STEPS):
            shown.append(([own and own[0] for own in outcome.seen], repr(outcome.rewards), outcome.terminated))
            if outcome.staying and not any(outcome.staying):
                outcome = self.reset_copy(copy, step)
            actions = [
                random.choice(np.flatnonzero(seat.allowed(*own)))
                if own and own[1] is not None and stays
                else random.integers(seat.actions.size)
                for seat, own, stays in zip(
                    self.seats, outcome.seen, outcome.staying or [True] * len(self.seats), strict=True
                )
            ]
            outcome = self.step_copy(copy, list(map(int, actions)))
        return shown

    def _check_copies(self) -> None:
        """All copies fill one table, so they must be one problem."""
        first, *others = (self.new_copy() for _ in range(COMPARED_COPIES))
        walk = self._walk(first)
        alike = all(self._walk(other) == walk for other in others)
        if any(self.declared(other) != self.declared(first) for other in others) or (
            not alike and self._walk(first) == walk
        ):
            raise InputError(
                f"{self.owner}: two copies of it are different problems, as when each draws its own map. "
                "Fix that in env.kwargs, or draw it in reset from the seed and make it part of the observation."
            )
        if not alike:
            logging.getLogger("torchmemq").warning(
                "%s: its episodes do not follow from reset's seed, so results cannot be repeated or resumed exactly.",
                self.owner,
            )

    def loaded(self) -> None:
        for n, (age, history) in enumerate(zip(self._age.flatten().tolist(), self._history.flatten(0, 1), strict=True)):
            self._restart(n)
            for actions in history[:age].tolist():
                self._show(n, self.step_copy(self._copies[n], actions))

    def share_mask(self, action_mask: Tensor) -> None:
        super().share_mask(action_mask)
        self._masks.clear()
        self.loaded()

    def _restart(self, n: int) -> None:
        run, stream = divmod(n, self.batch.streams)
        seed = (self._keys[run] + (stream << 40) + self._views[-2][n]) % 2**63
        # Some environments take only 32 bits, so the stream's number is folded into them.
        self._show(n, self.reset_copy(self._copies[n], seed % (2**31 - 1)))

    def _show(self, n: int, outcome: Outcome) -> None:
        """What copy ``n`` shows those who act next."""
        state, agents, staying = self._views[0], self.spaces.agents, outcome.staying
        self._views[4][n] = outcome.coordinated
        for agent, seen in enumerate(outcome.seen):
            acts = seen and (not staying or staying[agent])
            state[n * agents + agent] = seen[0] if seen and acts else self.spaces.states - 1
            if seen and acts and seen[1] is not None:
                self._note_mask(n // self.batch.streams, agent, *seen)

    def _note_mask(self, run: int, agent: int, state: int, given: Any) -> None:
        known, seat = self._masks.get((run, agent, state)), self.seats[agent]
        if known and known[0] == fingerprint(given):
            return
        mask = seat.allowed(state, given)
        if known and known[1] != mask.tobytes():
            raise InputError(
                f"{self.owner}: the action mask at observation {seat.states.decode(state)} is {brief(given)}. It must "
                "be the same whenever this observation is seen."
            )
        self._masks[run, agent, state] = fingerprint(given), mask.tobytes()
        pooled = slice(None) if self.spaces.interchangeable else agent
        self.action_mask[run, pooled, state, : len(mask)] = torch.from_numpy(mask).to(self.batch.device)

    def _tensors(self, *arrays: NDArray[Any]) -> list[Tensor]:
        return [torch.from_numpy(own.copy()).to(self.batch.device) for own in arrays]

    def observe(self) -> Observation:
        return Observation(*self._tensors(self.arrays.state, self.arrays.coordinated))

    def advance(self, action: Tensor) -> Transition:
        before, own = self.observe(), self.arrays
        self.step_all(action.flatten(0, 1).tolist())
        reached, met, cost, over, ended = self._tensors(own.reached, own.met, own.cost, own.ahead < 0, own.ended)
        return Transition(before, action, cost, Observation(reached, met), over, ended)

    def step_all(self, chosen: list[list[int]]) -> None:
        """Step each copy with its agents' actions, and restart those that end. The results are in ``arrays``."""
        state, reached, ahead, cost, coordinated, met, ended, ages, episodes, history = self._views
        (agents, states), limit, step_copy, at = self.spaces[:2], self.settings.episode_steps, self.step_copy, 0
        for n, copy in enumerate(self._copies):
            actions, age = chosen[n], ages[n]
            shown, rewards, terminated, staying, met[n] = outcome = step_copy(copy, actions)
            for agent, seen in enumerate(shown):
                if not -LARGEST_REWARD < rewards[agent] < LARGEST_REWARD:
                    raise InputError(f"{self.owner}: a reward in state {state[at]} is not finite. Give finite rewards.")
                history[(n * limit + age) * agents + agent], cost[at] = actions[agent], -rewards[agent]
                state[at] = reached[at] = own = seen[0] if seen else states - 1
                ahead[at] = -1 if terminated[agent] else own
                if seen and seen[1] is not None and not terminated[agent]:
                    self._note_mask(n // self.batch.streams, agent, *seen)
                at += 1
            if age + 1 < limit and True in staying:
                ages[n], ended[n], coordinated[n] = age + 1, False, met[n]
                if False in staying:
                    self._show(n, outcome)
            else:
                ages[n], ended[n], episodes[n] = 0, True, episodes[n] + 1
                self._restart(n)

    def export(self, run: int) -> dict[str, Tensor]:
        codecs = {"observation": [seat.states for seat in self.seats], "action": [seat.actions for seat in self.seats]}
        own = {
            f"{kind}_space.{agent}": torch.tensor(codec) for kind in codecs for agent, codec in enumerate(codecs[kind])
        }
        return super().export(run) | own
