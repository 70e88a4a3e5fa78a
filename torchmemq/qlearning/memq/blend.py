"""The cousins of one buffer, with their weights by evidence, and the model that they make with its counts."""

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.cousins.any_action import AnyAction
from torchmemq.qlearning.cousins.base import Cousin, HeldOut, Samples
from torchmemq.qlearning.memq import evidence
from torchmemq.qlearning.memq.planning import Blended, blended, counted, predicted


class Blend(Stateful):
    """One buffer's cousins. ``weights[cousin + 1, 2]`` and ``strength[2]`` are for the moves, and for the costs."""

    saved = ("cousins", "weights", "strength", "share")

    def __init__(self, cousins: list[Cousin], device: torch.device) -> None:
        self.cousins, self.strength = cousins, torch.ones(2, device=device)
        self.weights = torch.zeros(len(cousins) + 1, 2, device=device)
        self.weights[-1] = 1
        self.share = torch.zeros(len(cousins) + 1, 2, device=device)
        """What each cousin makes up of the model, as a mean over the pairs."""

    def certain(self) -> list[int]:
        """Return the cousins whose moves are known to be right."""
        return [n for n, cousin in enumerate(self.cousins) if isinstance(cousin, AnyAction) and cousin.is_certain]

    def worth(self) -> Tensor:
        """Return how many samples of a pair's moves the cousins are worth, without the one that knows nothing."""
        return self.strength[0] * self.weights[:-1, 0].sum()

    def weigh(self, samples: Samples) -> None:
        held_out: list[HeldOut] = []
        for cousin in self.cousins:
            with torch.enable_grad():
                cousin.fit(samples)
            held_out.append(HeldOut._make(part.cpu() for part in cousin.held_out(samples)))
        # The evidence is weighed in float64.
        samples, device = samples.cpu(), self.weights.device
        transition_models = [n for n, cousin in enumerate(self.cousins) if cousin.knows_moves]
        cost_models = [n for n, cousin in enumerate(self.cousins) if cousin.knows_costs]
        is_fixed = [not cousin.learns for cousin in self.cousins]
        if certain := self.certain():
            transition_models, moves = certain, evidence.certain_prior(samples)
        else:
            moves = evidence.transition_prior(
                samples, [held_out[n].probability for n in transition_models], [is_fixed[n] for n in transition_models]
            )
        costs = evidence.cost_prior(
            samples, [held_out[n].cost for n in cost_models], [is_fixed[n] for n in cost_models]
        )
        weights = torch.zeros(self.weights.shape)
        weights[[*transition_models, -1], 0] = moves.weights
        weights[[*cost_models, -1], 1] = costs.weights
        self.weights, self.strength = weights.to(device), torch.stack([moves.strength, costs.strength]).to(device)

    def blended(self, samples: Samples, valid: Tensor, *, with_moves: bool) -> Blended:
        real, visits = counted(samples)
        of_cousins = self.strength / (visits[:, None] + self.strength)
        models, shares = [real], [1 - of_cousins]
        self.share = torch.zeros_like(self.share)
        for n, cousin in enumerate(self.cousins):
            if self.weights[n].any():
                models.append(predicted(cousin, valid, with_moves=with_moves and bool(self.weights[n, 0] > 0)))
                shares.append(of_cousins * self.weights[n] * models[-1].known[:, None])
                self.share[n] = shares[-1][valid.flatten()].mean(0)
        return blended(models, shares, evidence.mean_cost(samples), valid)
