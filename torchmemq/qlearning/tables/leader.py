"""A joint table that generalises. A TX's cost depends on the others only through what it hears on its own channel, so

    Q̄(s, a) = Σᵢ cost[cellᵢ, aᵢ, bin of the ARSS that a would leave on TX i's channel]
                 + handover·[aᵢ leaves the serving station] + ahead[cellᵢ, aᵢ] + lingering[bin of the ARSS that TX i measures]

That ARSS is predicted from the positions in s, by the law of propagation that the belief filter assumes too. The
last two terms are the discounted future. No action changes ``lingering``: TXs that are close now will be so for a while.
"""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.constants import constant
from torchmemq.core.kernels.dispatch import arithmetic, backend
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels import radio
from torchmemq.qlearning.kernels.joint_actions import least_terms
from torchmemq.qlearning.kernels.radio import BIN_EDGES_MW, BINS

MAX_EXACT_JOINT_ACTIONS = 4**7
"""With more, the search is local."""


class RadioPlan(NamedTuple):
    """All that a leader knows of a network before it learns. It holds no cost, and no station's position."""

    station: Tensor
    """``[run, cell, action]``: the station that an action joins, or −1 for none."""
    valid: Tensor
    one_channel: bool
    """Whether all stations share one channel. Otherwise each has its own."""
    gain_mw: Tensor
    """``[|Δx|, |Δy|]``: what one TX hears of another. Its shape is the grid's."""
    points_m: Tensor
    """``[cell, 2]``, in float64 on the CPU."""
    states_per_cell: int
    serving_slots: int


class JointDecision(NamedTuple):
    """A leader's best joint action. Where it is not ``given``, the action must only be in range."""

    action: Tensor
    """``[run, batch, agent]``."""
    value: Tensor
    """``[run, batch]``: its joint Q-value, in costs."""
    given: Tensor
    """``[run, batch]``: where the leader has something to say."""
    terms: Tensor | None = None
    """``[run, batch, agent]``: each agent's term of the value, if it is a sum."""


def searches_exactly(plan: RadioPlan, agents: int) -> bool:
    return plan.one_channel or plan.valid.shape[-1] ** agents <= MAX_EXACT_JOINT_ACTIONS


def _edges_mw(device: torch.device) -> Tensor:
    return constant(BIN_EDGES_MW, torch.float32, device)


@functools.lru_cache(8)
def _positions(width: int, height: int, device: torch.device) -> Tensor:
    return torch.cartesian_prod(torch.arange(width, device=device), torch.arange(height, device=device))


def _heard_bin(plan: RadioPlan, cell: Tensor, link: Tensor) -> Tensor:
    position = _positions(*plan.gain_mw.shape, cell.device).index_select(0, cell.flatten()).view(*cell.shape, 2)
    channel = torch.zeros_like(cell) if plan.one_channel else at_entries(plan.station, link)
    return torch.bucketize(radio.interference(position, plan.gain_mw, channel), _edges_mw(cell.device), right=True)


def heard_bin(plan: RadioPlan, state: Tensor, action: Tensor) -> Tensor:
    """A network's context: the bin of the ARSS that a joint action would leave on each TX's channel."""
    cell = state.clamp(min=0) // plan.states_per_cell
    return _heard_bin(plan, cell, torch.add(action, cell, alpha=plan.valid.shape[-1]))


class LeaderTable(Stateful):
    """Joint states and actions are ``[run, batch, agent]``, and ``where`` is ``[run, batch]``."""

    saved = ("cost", "ahead", "lingering", "handover", "ready", "keeps_ties")
    # Earlier releases let rounding choose between two TXs on one point. What they stored must decide as it did.
    saved_defaults: ClassVar[Mapping[str, Any]] = {"keeps_ties": False}

    def __init__(self, plan: RadioPlan) -> None:
        self.plan, shape, device = plan, plan.valid.shape, plan.valid.device
        self.cost, self.ahead = torch.zeros(*shape, BINS, device=device), torch.zeros(shape, device=device)
        self.lingering = torch.zeros(shape[0], plan.states_per_cell // plan.serving_slots, device=device)
        self.handover = torch.zeros(shape[0], device=device)
        self.ready = torch.zeros(shape[0], dtype=torch.bool, device=device)
        """``[run]``: whether it has been fitted to enough samples to be used."""
        self.edges_mw, self.keeps_ties = _edges_mw(device), True

    def cells(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Each TX's cell, and the action that would keep its serving station."""
        return _cells(state, self.plan.states_per_cell, self.plan.serving_slots)

    def measured_bin(self, state: Tensor) -> Tensor:
        """Each TX's ARSS bin."""
        return _measured_bin(state, self.plan.states_per_cell, self.plan.serving_slots)

    def keys(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each TX's ``cell·actions + action``, its bin, and whether it hands over."""
        plan, (cell, staying) = self.plan, self.cells(state)
        entry = torch.add(action, cell, alpha=plan.valid.shape[-1])
        return entry, _heard_bin(plan, cell, entry), (action != staying) & (plan.serving_slots > 1)

    def read(self, state: Tensor, action: Tensor, absent: Tensor, where: Tensor) -> Tensor:
        """The joint values where the table is consulted and ready, and ``absent`` elsewhere."""
        entry, level, changes = self.keys(state, action)
        terms = (
            at_entries(self.cost, entry * BINS + level)
            + at_entries(self.ahead, entry)
            + changes * self.handover[:, None, None]
        )
        terms += at_entries(self.lingering, self.measured_bin(state))
        return torch.where(where & self.ready[:, None], terms.sum(-1), absent)

    def least(self, state: Tensor, where: Tensor) -> JointDecision:
        plan, given = self.plan, where & self.ready[:, None]
        tensors = *self.cells(state), given, self.cost, self.ahead, self.handover, plan.station, plan.valid
        is_exact = searches_exactly(plan, state.shape[-1])
        # A CPU always takes the twin. The torch form may break a tie otherwise, and a backend must not change a result.
        with backend("fused"):
            action, terms = least_terms(*tensors, plan.gain_mw, self.keeps_ties, plan.one_channel, is_exact)
        terms = terms + at_entries(self.lingering, self.measured_bin(state))
        return JointDecision(action, sum_in_order(terms), given, terms)

    def measures(self, agents: int) -> dict[str, Tensor]:
        return {} if searches_exactly(self.plan, agents) else {"approximate_search": torch.ones(len(self.ready))}

    def export(self, run: int) -> dict[str, Tensor]:
        return {f"leader.{name}": value for name, value in self.state_of_run(run).items()}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], plan: RadioPlan) -> "LeaderTable":
        table = cls(plan)
        table.load_one_run(tensors, "leader.")
        return table


@arithmetic
def _cells(state: Tensor, states_per_cell: int, serving_slots: int) -> tuple[Tensor, Tensor]:
    return state // states_per_cell, state - state // serving_slots * serving_slots


@arithmetic
def _measured_bin(state: Tensor, states_per_cell: int, serving_slots: int) -> Tensor:
    return (state - state // states_per_cell * states_per_cell) // serving_slots


def at_entries(table: Tensor, entry: Tensor) -> Tensor:
    """``table[run]``, flattened, at ``entry[run, batch, agent]``."""
    return table.flatten(1).gather(1, entry.flatten(1)).view_as(entry)
