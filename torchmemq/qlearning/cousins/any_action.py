"""The cousin in which actions do not change what comes next. It is how the evidence pools across actions."""

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import counts_by
from torchmemq.qlearning.cousins.base import Cousin, HeldOut, Prediction, Samples, padded, ragged
from torchmemq.qlearning.envs.sensing import Places
from torchmemq.qlearning.envs.view import EnvironmentView


class AnyAction(Cousin):
    """Every action leads where all the state's samples led. It says nothing of costs."""

    knows_costs, is_certain = False, False

    def for_problem(self, env: EnvironmentView, run: int) -> "AnyAction":
        """Make the cousin, which is certain on a network without handover: no action changes where a TX goes or what it hears.

        A leader's action depends on where the others are, so it predicts the next measurement without causing it.
        """
        cousin = AnyAction()
        cousin.is_certain = isinstance(env, Places) and env.serving_slots == 1
        return cousin

    @property
    def name(self) -> str:
        return "any action"

    def fit(self, samples: Samples) -> None:
        move, self._move = (samples.state * (samples.states + 1) + samples.next_state + 1).unique(return_inverse=True)
        state, self._next_state = move // (samples.states + 1), move % (samples.states + 1) - 1
        self._count = counts_by(self._move, samples.count, len(move)).float()
        self._ways = state.bincount(minlength=samples.states)
        self._visits = counts_by(samples.state, samples.count, samples.states).float()

    def knows(self, state: Tensor, action: Tensor) -> Tensor:
        return self._ways[state] > 0

    def predict(self, state: Tensor, action: Tensor) -> Prediction:
        pair, way = ragged(self._ways[state])
        move = (self._ways.cumsum(0) - self._ways)[state][pair] + way
        chance = self._count[move] / self._visits[state][pair]
        return padded(torch.zeros(len(state), device=state.device), pair, self._next_state[move], chance)

    def held_out(self, samples: Samples) -> HeldOut:
        """Predict each transition from the state's other actions."""
        pair, _, visits = samples.pairs()
        chance = (self._count[self._move] - samples.count) / (self._visits[samples.state] - visits[pair])
        return HeldOut(chance, torch.full_like(chance, torch.nan))
