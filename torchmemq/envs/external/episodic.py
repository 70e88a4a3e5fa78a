"""Many copies of a Python environment as one batch."""

import logging
import weakref
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from torchmemq.compute.batch import Batch
from torchmemq.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.envs.external.seat import Seat, brief, fingerprint
from torchmemq.settings.base import Named
from torchmemq.settings.errors import InputError

MAX_COPIES = 20_000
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
        self._copies = [[self.new_copy() for _ in range(batch.streams)] for _ in range(batch.runs)]
        self.seats = self.seats_of(self._copies[0][0], settings)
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
        self._state, self._coordinated = np.zeros((*shape, agents), np.int64), np.zeros(shape, bool)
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
        for run, stream in np.ndindex(self._coordinated.shape):
            self._restart(run, stream)
            for actions in self._history[run, stream, : self._age[run, stream]].tolist():
                self._show(run, stream, self.step_copy(self._copies[run][stream], actions), staying_only=True)

    def share_mask(self, action_mask: Tensor) -> None:
        super().share_mask(action_mask)
        self._masks.clear()
        self.loaded()

    def _restart(self, run: int, stream: int) -> None:
        seed = (self._keys[run] + (stream << 40) + int(self._episode[run, stream])) % 2**63
        # Some environments take only 32 bits, so the stream's number is folded into them.
        self._show(run, stream, self.reset_copy(self._copies[run][stream], seed % (2**31 - 1)))

    def _show(self, run: int, stream: int, outcome: Outcome, *, staying_only: bool = False) -> None:
        self._coordinated[run, stream] = outcome.coordinated
        for agent, seen in enumerate(outcome.seen):
            if seen is None or (staying_only and not outcome.staying[agent]):
                self._state[run, stream, agent] = self.spaces.states - 1
                continue
            self._state[run, stream, agent] = seen[0]
            if seen[1] is not None and not (outcome.terminated and outcome.terminated[agent]):
                self._note_mask(run, agent, *seen)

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

    def observe(self) -> Observation:
        return Observation(*(torch.tensor(part, device=self.batch.device) for part in (self._state, self._coordinated)))

    def advance(self, action: Tensor) -> Transition:
        before, chosen = self.observe(), action.tolist()
        cost, terminated = np.zeros(action.shape, np.float32), np.zeros(action.shape, bool)
        self._history.numpy()[*np.indices(self._age.shape), self._age.numpy()] = chosen
        self._age += 1
        ended, outcomes = (self._age >= self.settings.episode_steps).numpy(), {}
        for at in np.ndindex(ended.shape):
            outcomes[at] = outcome = self.step_copy(self._copies[at[0]][at[1]], chosen[at[0]][at[1]])
            self._show(at[0], at[1], outcome)
            cost[at], terminated[at] = outcome.rewards, outcome.terminated
        if not np.isfinite(cost).all():
            state = int(before.state[tuple(np.argwhere(~np.isfinite(cost))[0])])
            raise InputError(
                f"env.id={self.settings.id}: a reward in state {state} is not finite. Give finite rewards."
            )
        reached = self.observe()
        for (run, stream), outcome in outcomes.items():
            if ended[run, stream] or not any(outcome.staying):
                ended[run, stream], self._age[run, stream] = True, 0
                self._episode[run, stream] += 1
                self._restart(run, stream)
            elif not all(outcome.staying):
                self._show(run, stream, outcome, staying_only=True)
        costs, over, cut = (torch.from_numpy(part).to(action.device) for part in (-cost, terminated, ended))
        return Transition(before, action, costs, reached, over, cut)

    def export(self, run: int) -> dict[str, Tensor]:
        codecs = {"observation": [seat.states for seat in self.seats], "action": [seat.actions for seat in self.seats]}
        own = {
            f"{kind}_space.{agent}": torch.tensor(codec) for kind in codecs for agent, codec in enumerate(codecs[kind])
        }
        return super().export(run) | own
