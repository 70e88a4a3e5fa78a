"""Handover policies on measurements. Each is event A3 on scores of its own: RSRP, or learned values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.compat.attributes import ReleasedPolicy
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.signs import FILTER_WEIGHTS, Signs

MARGINS_DB = (0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 25, 32)
TRIGGER_STEPS = (1, 2, 3, 4, 6, 9, 14, 24)
"""With the filters, the grid on which A3 is tuned."""
OWN_CHOICE = -2
"""In place of a slot: the user is on the cell that the policy last chose."""


class Terms(NamedTuple):
    """A user changes cell once another's score has led by more than the margin for ``trigger`` steps in a row."""

    score: Tensor
    """``[step, candidate]``, −∞ where there is none."""
    margin: Tensor
    trigger: Tensor

    @classmethod
    def of(cls, score: Tensor, margin: float, trigger: int = 1) -> "Terms":
        return cls(score, torch.full((len(score),), float(margin)), torch.full((len(score),), trigger))


class Timers:
    """Each user's serving slot, and for how long each candidate has led it."""

    def __init__(self, users: int, candidates: int) -> None:
        self._state = torch.full((users,), -1), torch.zeros(users, candidates, dtype=torch.long)

    def follow(self, signs: Signs, terms: Terms, serving: Tensor | None = None) -> Tensor:
        """The serving slot after each step. ``serving`` is the one before it, if that is not the last choice."""
        given = torch.full_like(signs.user, OWN_CHOICE) if serving is None else serving
        return SCANS.follow(signs.user, signs.before, *terms, given, *self._state)


def planned(signs: Signs, terms: Terms) -> Tensor:
    """The serving slots on whole paths, each of which starts on the best cell for free."""
    return Timers(int(signs.user[-1]) + 1, signs.cell.shape[1]).follow(signs, terms)


class Shared(NamedTuple):
    """What users who share the cells decided. Each is ``[step]``."""

    slot: Tensor
    asked: Tensor | None
    """Whether the user asked its cell, and did not decide alone. ``None`` if cells announce no load."""


class HandoverPolicy(ReleasedPolicy, ABC):
    """One run's policy on logs."""

    kind = ""
    """The name under which it is stored."""

    @abstractmethod
    def plan(self, drives: Drives) -> Tensor:
        """The serving slot in each step."""

    def shared(self, drives: Drives) -> Shared:
        return Shared(self.plan(drives), None)

    def in_the_field(self) -> tuple["CausalPolicy | None", Tensor | None]:
        """What decides one step at a time, if anything can; and its price by a cell's users, if it weighs load."""
        return None, None

    def tensors(self) -> dict[str, Tensor]:
        """All that defines it."""
        return {}


class CausalPolicy(HandoverPolicy):
    """One that is shown only ``Signs``, and so can run in the field."""

    @abstractmethod
    def terms(self, signs: Signs) -> Terms: ...

    def filter_weights(self) -> tuple[float, ...]:
        """The running means that a user must keep for it."""
        return FILTER_WEIGHTS

    def timers(self, users: int, candidates: int) -> Timers:
        return Timers(users, candidates)

    def plan(self, drives: Drives) -> Tensor:
        signs = drives.signs
        return self.timers(int(signs.user[-1]) + 1, signs.cell.shape[1]).follow(signs, self.terms(signs))

    def in_the_field(self) -> tuple["CausalPolicy", None]:
        return self, None


class A3Policy(CausalPolicy):
    """With no margin, one step and no filter it follows the strongest cell."""

    kind = "a3"

    def __init__(self, margin_db: float = 0.0, trigger_steps: int = 1, filter_weight: float = 1.0) -> None:
        self.margin_db, self.trigger_steps, self.filter_weight = margin_db, int(trigger_steps), filter_weight

    def score(self, signs: Signs) -> Tensor:
        return signs.filtered_dbm(self.filter_weight)

    def filter_weights(self) -> tuple[float, ...]:
        return FILTER_WEIGHTS if self.filter_weight in (1, *FILTER_WEIGHTS) else (self.filter_weight,)

    def terms(self, signs: Signs) -> Terms:
        return Terms.of(self.score(signs), self.margin_db, self.trigger_steps)

    def tensors(self) -> dict[str, Tensor]:
        return {"a3": torch.tensor([self.margin_db, self.trigger_steps, self.filter_weight], dtype=torch.float64)}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "A3Policy":
        return cls(*tensors["a3"].tolist())


class LoggedPolicy(HandoverPolicy):
    """The network's own choices. Where its cell is not known or is no candidate, the user stays for as long as it can."""

    kind = "logged"

    def plan(self, drives: Drives) -> Tensor:
        score = (drives.cell == drives.logged[:, None]).float().masked_fill(drives.cell < 0, -torch.inf)
        return planned(drives.signs, Terms.of(score, 0.5))

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "LoggedPolicy":
        return cls()


class EachRun:
    """The policies of a batch. Runs on logs differ in their drives, so each has its own."""

    def __init__(self, policies: list[HandoverPolicy]) -> None:
        self.policies, self.kind = policies, policies[0].kind

    def export(self, run: int) -> dict[str, Tensor]:
        return self.policies[run].tensors()
