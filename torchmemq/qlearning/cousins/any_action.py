"""The cousin in which actions do not matter. It is how the evidence pools across actions."""

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import counts_by
from torchmemq.qlearning.cousins.base import HeldOut, Samples, SparseCousin
from torchmemq.qlearning.envs.sensing import Places
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.tables.sparse_model import SparseModel, offsets_of


def _may_pay_for_ending(samples: Samples) -> Tensor:
    """Flag the states whose costs vary, and whose samples sometimes end the episode and sometimes go on."""

    def has_any(is_such: Tensor) -> Tensor:
        return counts_by(samples.state, is_such.long(), samples.states) > 0

    least_cost = samples.cost.new_full((samples.states,), torch.inf)
    least_cost = least_cost.scatter_reduce(0, samples.state, samples.cost, "amin")
    costs_vary = has_any((samples.cost > least_cost[samples.state]) | (samples.cost_variance > 0))
    return costs_vary & has_any(samples.next_state < 0) & has_any(samples.next_state >= 0)


class AnyAction(SparseCousin):
    """Every action leads where all the state's samples led, at their mean cost.

    It says nothing of a state where a reward may come with the end of the episode. Lent to an action that goes on, that
    reward would be collected again and again in the plan.
    """

    is_certain = False

    def for_problem(self, env: EnvironmentView, run: int) -> "AnyAction":
        """Make the cousin, which is certain on a network without handover: no action changes where a TX goes or what it hears.

        A leader's action depends on where the others are, so it predicts the next measurement without causing it.
        There the costs are all that tells actions apart, so it says nothing of them.
        """
        cousin = AnyAction()
        cousin.is_certain = isinstance(env, Places) and env.serving_slots == 1
        cousin.knows_costs = not cousin.is_certain
        return cousin

    @property
    def name(self) -> str:
        return "any action"

    def fit(self, samples: Samples) -> None:
        move, self._move = (samples.state * (samples.states + 1) + samples.next_state + 1).unique(return_inverse=True)
        state, next_state = move // (samples.states + 1), move % (samples.states + 1) - 1
        self._count = counts_by(self._move, samples.count, len(move)).float()
        self._visits = counts_by(samples.state, samples.count, samples.states).float()
        self._total_cost = torch.zeros_like(self._visits).index_add_(0, samples.state, samples.cost * samples.count)
        first, chance = offsets_of(state.bincount(minlength=samples.states)), self._count / self._visits[state]
        self._by_state = SparseModel(
            first, next_state, chance, self._total_cost / self._visits.clamp(min=1), samples[-2:]
        )
        self._is_pooled = (self._visits > 0) & ~_may_pay_for_ending(samples)

    def knows(self, state: Tensor, action: Tensor) -> Tensor:
        return self._is_pooled[state]

    def sparse_prediction(self, state: Tensor, action: Tensor, sizes: tuple[int, int]) -> SparseModel:
        return self._by_state.rows(state)

    def held_out(self, samples: Samples) -> HeldOut:
        """Predict each transition from the state's other actions."""
        pair, _, visits = samples.pairs()
        others = self._visits[samples.state] - visits[pair]
        chance = (self._count[self._move] - samples.count) / others
        cost = (self._total_cost[samples.state] - samples.cost * visits[pair]) / others
        is_predicted = (others > 0) & self._is_pooled[samples.state]
        return HeldOut(chance.where(is_predicted, torch.nan), cost.where(is_predicted, torch.nan))
