"""Many copies of a Python environment as one batch."""

import weakref
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.base import Named
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.envs.external.codec import common_parts, edges_in, stored
from torchmemq.qlearning.envs.external.comparing import check_copies
from torchmemq.qlearning.envs.external.seat import Seat, allows_any, brief, fingerprint

MAX_COPIES, LARGEST_REWARD = 20_000, 3e38


class EpisodicSettings(Named):
    id: str
    kwargs: dict[str, Any] = Field(default_factory=dict)
    episode_steps: int = Field(1000, ge=1, le=10**6)
    seed_every: int = Field(250, ge=1, le=10**4)
    mask_form: Literal["auto", "joint", "by_dimension"] = "auto"
    bins: int | list[int | list[float]] | None = None
    exact_integers: bool = True


class Outcome(NamedTuple):
    """An outcome is what one copy shows after a reset or a step. The lists go by agent, and hold ``None`` for an absent one."""

    seen: Sequence[tuple[int, Any] | None]
    rewards: Sequence[float] = ()
    terminated: Sequence[bool] = ()
    staying: Sequence[bool] = ()
    """Who acts in the next step."""
    coordinated: bool = False


class Arrays(NamedTuple):
    """The arrays that the copies show, ``[run, stream, agent]`` or ``[run, stream]``. Each step overwrites them."""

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


def _flat_view(array: Any) -> Any:
    return array.reshape(-1).data


def _close(copies: Sequence[Any]) -> None:
    for copy in copies:
        getattr(copy, "close", list)()


class Episodic(Environment):
    """A copy is seeded anew every so often, so its state can be saved as the last seed's number and the actions since.

    With several agents there is one more state, the last, for those that are absent.
    """

    rewards = True
    learning: ClassVar[dict[str, Any]] = {"initial_value": 0.0, "rate_scale": 10.0, "rate_power": 0.6}
    saved = ("action_mask", "_episode", "_age", "_history")

    @classmethod
    @abstractmethod
    def make(cls, settings: Any) -> Any:
        """Make one copy of the environment."""

    @classmethod
    @abstractmethod
    def seats_of(cls, copy: Any, settings: Any) -> list[Seat]: ...

    @abstractmethod
    def reset_copy(self, copy: Any, seed: Any) -> Outcome: ...

    @abstractmethod
    def step_copy(self, copy: Any, actions: list[int]) -> Outcome: ...

    @classmethod
    def _seats(cls, settings: Any) -> list[Seat]:
        copy = cls.make(settings)
        try:
            return cls.seats_of(copy, settings)
        finally:
            _close([copy])

    @classmethod
    def announce(cls, settings: Any) -> str:
        seats = cls._seats(settings)
        for seat in seats:
            if cut := [codec for codec in (seat.states, seat.actions) if any(edges_in(codec))]:
                warning = seat.about_cuts(settings.bins, "env.bins")
                return f"A Box is cut into {' × '.join(map(str, cut[0].sizes))} bins. {warning}".strip()
        is_unused = settings.bins is not None and not any(seat.has_box for seat in seats)
        return "env.bins has no effect: none of the spaces is a Box." * is_unused

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        seats = cls._seats(settings)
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
        self.bins, self.absent_state = getattr(settings, "bins", None), states - 1 if agents > 1 else -1
        self.exact_integers = getattr(settings, "exact_integers", True)
        self.codecs = (self.seats[0].states, self.seats[0].actions) if agents == 1 else None
        self.state_parts = common_parts([seat.states for seat in self.seats])
        # A user's subclass, which is named as module:Class, may count on a seed in each reset.
        most = settings.seed_every if batch.phase == "training" and ":" not in settings.name else 1
        repeats = batch.phase == "training" and check_copies(self, unseeded=most > 1)
        self._seed_every = most if repeats else 1
        counts = torch.tensor([seat.actions.size for seat in self.seats])
        self.action_mask = (
            (torch.arange(actions) < counts[:, None, None]).repeat(batch.runs, 1, states, 1).to(batch.device)
        )
        self._masks: dict[tuple[int, int, int], tuple[bytes, bytes]] = {}
        self._keys = batch.generator("episodes").keys.tolist()
        self._episode, self._age = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        self._history = np.zeros((*shape, settings.episode_steps + most - 1, agents), np.int32)
        each = (np.zeros((*shape, agents), kind) for kind in (np.int64, np.int64, np.int64, np.float32))
        self.arrays = Arrays(*each, *(np.zeros(shape, bool) for _ in range(3)))
        self._cut_at, self._room = [0] * len(self._copies), self._history.shape[2]
        # Flat views, which are quicker than arrays for one element at a time.
        self._flat: Any = Arrays(*map(_flat_view, self.arrays))
        self._none = _flat_view(np.zeros(shape, bool))
        self._ages, self._seeds, self._actions = map(_flat_view, (self._age, self._episode, self._history))
        self.loaded()

    def new_copy(self) -> Any:
        self._made.append(self.make(self.settings))
        return self._made[-1]

    def close(self) -> None:
        self._closer()

    def declared(self, copy: Any) -> Any:
        """Return what a copy says of its own problem, in a form that can be compared."""
        return None

    def loaded(self) -> None:
        self._masks.clear()
        histories = self._history.reshape(-1, *self._history.shape[2:])
        for n, (age, history) in enumerate(zip(self._age.ravel().tolist(), histories, strict=True)):
            self._restart(n, 0)
            for done, actions in enumerate(history[:age].tolist(), 1):
                outcome = self.step_copy(self._copies[n], actions)
                if done >= self._cut_at[n] or True not in outcome.staying:
                    self._restart(n, done)
                else:
                    self._show(n, outcome)

    def share_mask(self, action_mask: Tensor) -> None:
        super().share_mask(action_mask)
        self.loaded()

    def _restart(self, n: int, age: int) -> None:
        """Reset a copy. ``age`` counts the steps since it was seeded, and at 0 it is seeded now."""
        seed: Any = None
        if not age:
            run, stream = divmod(n, self.batch.streams)
            # Some environments take only 32 bits, so the stream's number is folded into them.
            seed = (self._keys[run] + (stream << 40) + self._seeds[n]) % 2**63 % (2**31 - 1)
        self._cut_at[n] = age + self.settings.episode_steps
        self._show(n, self.reset_copy(self._copies[n], seed))

    def _show(self, n: int, outcome: Outcome) -> None:
        """Write down what copy ``n`` shows the agents who act next."""
        state, agents, staying = self._flat.state, self.spaces.agents, outcome.staying
        self._flat.coordinated[n] = outcome.coordinated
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
        return [torch.from_numpy(array.copy()).to(self.batch.device) for array in arrays]

    def observe(self) -> Observation:
        return Observation(*self._tensors(self.arrays.state, self.arrays.coordinated))

    def advance(self, action: Tensor) -> Transition:
        before, arrays = self.observe(), self.arrays
        self.step_all(action.flatten(0, 1).tolist())
        reached, met, cost, over, ended = self._tensors(
            arrays.reached, arrays.met, arrays.cost, arrays.ahead < 0, arrays.ended
        )
        return Transition(before, action, cost, Observation(reached, met), over, ended)

    def step_all(self, chosen: list[list[int]]) -> None:
        """Step each copy with its agents' actions, and restart those that end. The results are in ``arrays``."""
        state, reached, ahead, cost, coordinated, met, ended = self._flat
        (agents, states), step_copy, at = self.spaces[:2], self.step_copy, 0
        ages, cut_at, history, room = self._ages, self._cut_at, self._actions, self._room
        coordinated[:] = met[:] = ended[:] = self._none
        for n, copy in enumerate(self._copies):
            actions, age, agent = chosen[n], ages[n], 0
            shown, rewards, terminated, staying, together = outcome = step_copy(copy, actions)
            for seen in shown:
                reward = rewards[agent]
                if not -LARGEST_REWARD < reward < LARGEST_REWARD:
                    raise InputError(f"{self.owner}: a reward in state {state[at]} is not finite. Give finite rewards.")
                history[(n * room + age) * agents + agent], cost[at] = actions[agent], -reward
                state[at] = reached[at] = number = seen[0] if seen else states - 1
                ahead[at] = -1 if terminated[agent] else number
                # Nothing is done after an episode's last observation, so its mask may be empty.
                if seen and seen[1] is not None and not terminated[agent] and (staying[agent] or allows_any(seen[1])):
                    self._note_mask(n // self.batch.streams, agent, *seen)
                at, agent = at + 1, agent + 1
            ages[n] = age = age + 1
            if together:
                met[n] = coordinated[n] = True
            if age >= cut_at[n] or True not in staying:
                ended[n] = True
                if age >= self._seed_every:
                    ages[n], self._seeds[n] = 0, self._seeds[n] + 1
                self._restart(n, ages[n])
            elif False in staying:
                self._show(n, outcome)

    def export(self, run: int) -> dict[str, Tensor]:
        tensors = super().export(run)
        for agent, seat in enumerate(self.seats):
            tensors |= stored(seat.states, "observation", agent) | stored(seat.actions, "action", agent)
        return tensors
