"""A joint table that generalises. A TX's cost depends on the others only through what it hears on its own channel, so

    Q̄(s, a) = Σᵢ cost[cellᵢ, aᵢ, bin of the ARSS that a would leave on TX i's channel]
                 + handover·[aᵢ leaves the serving station]
                 + future_by_link[cellᵢ, aᵢ] + future_by_arss[bin of the ARSS that TX i measures]

That ARSS is predicted from the positions in s, by the law of propagation that the belief filter assumes too. The
last two terms are the discounted future. No action changes ``future_by_arss``: TXs that are close now will be so for a while.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic, backend
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.envs.wireless.radio_plan import RadioPlan, bin_edges_mw, bin_on_link
from torchmemq.qlearning.kernels.joint_actions import least_terms
from torchmemq.qlearning.kernels.radio import BINS
from torchmemq.qlearning.kernels.tables import at_entries
from torchmemq.qlearning.leaders.base import JointDecision

MAX_EXACT_JOINT_ACTIONS = 4**7
"""With more, the search is local."""


def searches_exactly(plan: RadioPlan, agents: int) -> bool:
    return plan.one_channel or plan.valid.shape[-1] ** agents <= MAX_EXACT_JOINT_ACTIONS


class RadioTable(Stateful):
    """Joint states and actions are ``[run, batch, agent]``, and ``where`` is ``[run, batch]``."""

    saved = ("cost", "future_by_link", "future_by_arss", "handover", "ready", "keeps_ties")
    saved_as: ClassVar[Mapping[str, str]] = {"future_by_link": "ahead", "future_by_arss": "lingering"}
    # Earlier releases let rounding choose between two TXs on one point. What they stored decides as it did, until a refit.
    saved_defaults: ClassVar[Mapping[str, Any]] = {"keeps_ties": False}

    def __init__(self, plan: RadioPlan) -> None:
        shape, device = plan.valid.shape, plan.valid.device
        self.plan = plan
        self.cost = torch.zeros(*shape, BINS, device=device)
        self.future_by_link = torch.zeros(shape, device=device)
        self.future_by_arss = torch.zeros(shape[0], plan.states_per_cell // plan.serving_slots, device=device)
        self.handover = torch.zeros(shape[0], device=device)
        self.ready = torch.zeros(shape[0], dtype=torch.bool, device=device)
        """``[run]``: whether it has been fitted to enough samples to be used."""
        self.edges_mw = bin_edges_mw(device)
        self.keeps_ties = True

    def cells(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return each TX's cell, and the action that would keep its serving station."""
        return _cells(state, self.plan.states_per_cell, self.plan.serving_slots)

    def measured_bin(self, state: Tensor) -> Tensor:
        """Return each TX's ARSS bin."""
        return _measured_bin(state, self.plan.states_per_cell, self.plan.serving_slots)

    def keys(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each TX's ``cell·actions + action``, its bin, and whether it hands over."""
        plan, (cell, staying) = self.plan, self.cells(state)
        entry = torch.add(action, cell, alpha=plan.valid.shape[-1])
        return entry, bin_on_link(plan, cell, entry), (action != staying) & (plan.serving_slots > 1)

    def read(self, state: Tensor, action: Tensor, absent: Tensor, where: Tensor) -> Tensor:
        """Return the joint values where the table is consulted and ready, and ``absent`` elsewhere."""
        entry, level, changes = self.keys(state, action)
        terms = (
            at_entries(self.cost, entry * BINS + level)
            + at_entries(self.future_by_link, entry)
            + changes * self.handover[:, None, None]
        )
        terms += at_entries(self.future_by_arss, self.measured_bin(state))
        return torch.where(where & self.ready[:, None], terms.sum(-1), absent)

    def least(self, state: Tensor, where: Tensor) -> JointDecision:
        plan, given = self.plan, where & self.ready[:, None]
        tensors = *self.cells(state), given, self.cost, self.future_by_link, self.handover, plan.station, plan.valid
        is_exact = searches_exactly(plan, state.shape[-1])
        # A CPU always takes the Numba kernel. The torch form may break a tie otherwise, and a backend must not change a result.
        with backend("fused"):
            action, terms = least_terms(*tensors, plan.gain_mw, self.keeps_ties, plan.one_channel, is_exact)
        terms = terms + at_entries(self.future_by_arss, self.measured_bin(state))
        return JointDecision(action, sum_in_order(terms), given, terms)

    def measures(self, agents: int) -> dict[str, Tensor]:
        return {} if searches_exactly(self.plan, agents) else {"approximate_search": torch.ones(len(self.ready))}

    def export(self, run: int) -> dict[str, Tensor]:
        return {f"leader.{name}": value for name, value in self.state_of_run(run).items()}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], plan: RadioPlan) -> "RadioTable":
        table = cls(plan)
        table.load_one_run(tensors, "leader.")
        return table


@arithmetic
def _cells(state: Tensor, states_per_cell: int, serving_slots: int) -> tuple[Tensor, Tensor]:
    return state // states_per_cell, state - state // serving_slots * serving_slots


@arithmetic
def _measured_bin(state: Tensor, states_per_cell: int, serving_slots: int) -> Tensor:
    return (state - state // states_per_cell * states_per_cell) // serving_slots
