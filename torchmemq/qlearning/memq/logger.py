"""The *logger* is the rule that made a log: the behaviour policy. This module finds its choices, and where it explored.

All of it is done on the CPU.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful

LEAST_RATIO = 0.5
"""An action is a choice of the logger if it is at least so likely, relative to the state's likeliest, as in discrete BCQ."""
CONCENTRATIONS = 4.0 ** torch.arange(-5, 8, dtype=torch.float64, device="cpu")
"""The candidates for the Dirichlet prior on the logger's probabilities. The first is a fixed rule, and the last is uniform."""
TESTING_STRAYS = 100
"""A *stray* is a sample that leaves the logger's choice. With fewer of an action, a learned cousin takes it for the usual one."""
STRAYS_PER_ACTION, LEAST_STRAYS = 8, 3
"""A state's neighbourhood holds the first number of strays for each action, and the second must be of the action in question."""
KNOWN_SAMPLES = 10
"""The ``least_visits`` at a caution of 1. A standard error falls with the root of the samples."""


class Habits(NamedTuple):
    """What the logger does."""

    choices: Tensor
    """Flags ``[state, action]``, as the next has too."""
    is_explored: Tensor
    """Where the action has enough strays, also near the state. Only these test a learned cousin on it."""
    nearby_visits: Tensor
    """``[state, 1]``: the samples of the state, and of those next to it."""


class Logger(Stateful):
    """It holds nothing until there is a log. ``parts`` are the sizes of a state's parts, which say what is near."""

    saved = ("counts", "rule", "caution", "steps", "explored_steps")
    saved_later = ("steps", "explored_steps")

    def __init__(self, parts: Sequence[int]) -> None:
        self._parts = tuple(parts)
        self.counts: Tensor | None = None
        """``[buffer, state, action]``, of the logged samples."""
        self.rule: Tensor | None = None
        """``[buffer, state]``: the logger's action as the user gives it, or −1."""
        self.caution: Tensor | None = None
        self.steps = self.explored_steps = 0
        """How many steps the logs have, and how many the agent has learned from after choosing their actions itself."""

    def loaded(self) -> None:
        self.counts, self.rule, self.caution = (
            None if part is None else part.cpu() for part in (self.counts, self.rule, self.caution)
        )

    @property
    def standard_errors(self) -> float:
        """Return by how many standard errors an action must beat the logger's choice. Without a log that is 0.

        An agent that explores by itself needs no caution, so it falls with the logs' share of the steps.
        """
        return 0.0 if self.caution is None else float(self.caution) * self.steps / (self.steps + self.explored_steps)

    @property
    def least_visits(self) -> float:
        """Return how often an action must have been tried, where there is no standard error to go by."""
        return KNOWN_SAMPLES * self.standard_errors**2

    def add(self, sizes: tuple[int, int, int], state: Tensor, action: Tensor, rule: Tensor | None) -> None:
        """Count a log's ``[step, agent]``, in which an absent agent has the state −1. A ``rule`` stays until the next."""
        (buffers, states, _), is_there = sizes, state >= 0
        buffer = (torch.arange(state.shape[1]) % buffers).expand_as(state)
        counts = torch.zeros(sizes, dtype=torch.int32) if self.counts is None else self.counts
        at = buffer[is_there], state[is_there], action[is_there]
        self.counts = counts.index_put(at, torch.ones((), dtype=torch.int32), accumulate=True)
        self.steps += len(state)
        if rule is not None:
            rule = torch.nn.functional.pad(rule, (0, states - rule.shape[1]), value=-1)
            self.rule = rule if buffers > 1 else rule.amax(0, keepdim=True)

    def choices(self, buffer: int, valid: Tensor) -> Tensor:
        """Flag the logger's choices ``[state, action]``. Each state has at least one among its ``valid`` actions."""
        assert self.counts is not None
        device, valid = valid.device, valid.cpu()
        counts = self.counts[buffer] * valid
        likelihood = (counts + _concentration(counts, valid)) * valid
        choices = likelihood >= LEAST_RATIO * likelihood.amax(-1, keepdim=True)
        if not choices.equal(valid) and (is_lacking := ~counts.any(-1)).any():
            nearby = pooled_nearby(counts, self._parts, 1).masked_fill(~valid, -1)
            choices = _only(nearby.argmax(-1), valid).where(is_lacking[:, None], choices)
        if self.rule is not None:
            of_rule = _only(self.rule[buffer], valid)
            choices = of_rule.where(of_rule.any(-1, keepdim=True), choices)
        return choices.to(device)

    def habits(self, buffer: int, valid: Tensor, visits: Tensor) -> Habits:
        """Return the choices, and where all the ``visits[state, action]`` so far, logged or not, have left them."""
        choices = self.choices(buffer, valid)
        strays = (visits * ~choices).cpu()
        nearby = pooled_nearby(strays, self._parts, STRAYS_PER_ACTION * valid.shape[1])
        is_explored = (nearby >= LEAST_STRAYS) & (strays.sum(0) >= TESTING_STRAYS)
        nearby_visits = in_box(visits.sum(-1, keepdim=True).cpu(), self._parts, 1)
        return Habits(choices, is_explored.to(valid.device), nearby_visits.to(valid.device))

    def well_tried(self, buffer: int, valid: Tensor, visits: Tensor) -> Tensor:
        """Flag the logger's choices, and the actions with many ``visits``, as SPIBB does (Laroche et al., 2019).

        This is the caution of the paper's learners, which keep no variances and so have no standard errors.
        """
        return self.choices(buffer, valid) | (valid & (visits >= self.least_visits))


def _only(action: Tensor, valid: Tensor) -> Tensor:
    return (action[:, None] == torch.arange(valid.shape[1])) & valid


def _concentration(counts: Tensor, valid: Tensor) -> Tensor:
    """Return the pseudo-count of each action under which the states' counts are likeliest, by the Dirichlet-multinomial law.

    If no state was seen twice, nothing shows that the logger is random, and the least is taken.
    """
    is_repeated, prior = counts.sum(-1) > 1, CONCENTRATIONS[:, None]
    counts, actions = counts[is_repeated], valid[is_repeated].sum(-1)
    sizes, pairs_of_size = counts.unique(return_counts=True)
    of_pairs = ((sizes + prior).lgamma() - prior.lgamma()) @ pairs_of_size.double()
    of_states = ((actions * prior).lgamma() - (counts.sum(-1) + actions * prior).lgamma()).sum(-1)
    return CONCENTRATIONS[(of_pairs + of_states).argmax()]


def pooled_nearby(counts: Tensor, parts: Sequence[int], enough: int) -> Tensor:
    """Sum ``counts[state, action]`` over the least box around each state that holds ``enough``. Its radius doubles.

    States without parts have no order, so the box is then all of them.
    """
    pooled = counts.sum(0).expand_as(counts)
    if not _are_ordered(parts, len(counts)):
        return pooled
    for radius in reversed([2**power for power in range((max(parts) - 1).bit_length())]):
        nearer = in_box(counts, parts, radius)
        pooled = nearer.where(nearer.sum(-1, keepdim=True) >= enough, pooled)
    return pooled


def in_box(counts: Tensor, parts: Sequence[int], radius: int) -> Tensor:
    """Sum ``counts[state, …]`` over the states that are within ``radius`` of each, in every part."""
    if not _are_ordered(parts, len(counts)):
        return counts
    total = counts.view(*parts, -1)
    for axis, size in enumerate(parts):
        below = torch.cat([torch.zeros_like(total.narrow(axis, 0, 1)), total.cumsum(axis)], axis)
        first, end = ((torch.arange(size) + reach).clamp(0, size) for reach in (-radius, radius + 1))
        total = below.index_select(axis, end) - below.index_select(axis, first)
    return total.view_as(counts)


def _are_ordered(parts: Sequence[int], states: int) -> bool:
    return len(parts) > 1 and math.prod(parts) == states
