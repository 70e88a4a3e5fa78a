"""The cousins of one buffer, with their weights by evidence."""

import copy
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.cousins.any_action import AnyAction
from torchmemq.qlearning.cousins.base import FOLDS, Cousin, HeldOut, Samples, cross_validated, fit_to
from torchmemq.qlearning.cousins.structure import StructureCousin
from torchmemq.qlearning.cousins.twin import Twin
from torchmemq.qlearning.memq import evidence, records
from torchmemq.qlearning.memq.doubt import doubt_of_costs, doubt_of_moves

MOVES, COSTS = 0, 1
"""The two halves of a model, along the last dimension of weights, strengths and shares."""


def _needs_folds(cousin: Cousin) -> bool:
    return cousin.learns and cousin.knows_unseen and type(cousin).held_out is Cousin.held_out


def _is_learned(cousin: Cousin) -> bool:
    return cousin.knows_unseen and not cousin.is_twin and not isinstance(cousin, AnyAction)


def _is_record(cousin: Cousin) -> bool:
    return isinstance(cousin, Twin) and cousin.is_record


class Blend(Stateful):
    """One buffer's cousins. ``weights[cousin + 1, 2]`` and ``strength[2]`` are for the moves, and for the costs."""

    saved = ("cousins", "weights", "strength", "share", "folds", "pooled_samples")
    saved_later = ("folds.", "pooled_samples")

    def __init__(self, cousins: list[Cousin], device: torch.device) -> None:
        self.cousins, self.strength = cousins, torch.ones(2, device=device)
        for cousin in cousins:
            if isinstance(cousin, StructureCousin):
                cousin.guides = [twin for twin in cousins if twin.is_twin and twin.knows_moves and not _is_record(twin)]
            if isinstance(cousin, AnyAction) and any(other.knows_costs and _is_learned(other) for other in cousins):
                # A learned model of the costs pools over actions by itself, and keeps the gaps between them.
                cousin.knows_costs = False
        self.folds = [copy.deepcopy(cousin) for cousin in filter(_needs_folds, cousins) for _ in range(FOLDS)]
        """The copies that are cross-validated. Each is only ever fitted to the pairs outside its fold."""
        self.weights = torch.zeros(len(cousins) + 1, 2, device=device)
        self.weights[-1] = 1
        self.share = torch.zeros(len(cousins) + 1, 2, device=device)
        """What each cousin makes up of the model, as a mean over the pairs."""
        self.doubt, self.pooled_samples = torch.zeros(0, 2, device=device), 0

    def certain(self) -> list[int]:
        """Return the cousins whose moves are known to be right."""
        return [n for n, cousin in enumerate(self.cousins) if isinstance(cousin, AnyAction) and cousin.is_certain]

    def without_cousins(self) -> "Blend":
        """Return the blend of the real samples alone. These keep any pooling that is certain."""
        return Blend([copy.copy(self.cousins[n]) for n in self.certain()], self.weights.device)

    def worth(self) -> Tensor:
        """Return how many samples of a pair's moves the cousins are worth."""
        return strength_of_cousins(self.strength, self.weights[:-1].sum(0))[MOVES]

    @property
    def has_twins(self) -> bool:
        return any(cousin.is_twin for cousin in self.cousins)

    def _believe_twins(self) -> None:
        """Share the weight among the twins, as there is no sample yet."""
        speaks = [
            [cousin.is_twin and half for half in (cousin.knows_moves, cousin.knows_costs)] for cousin in self.cousins
        ]
        weights = self.weights.new_tensor([*speaks, [not any(half) for half in zip(*speaks, strict=True)]])
        self.weights = weights / weights.sum(0)
        self.strength = torch.full_like(self.strength, float(evidence.STRENGTHS[-1]))

    def _held_out(self, samples: Samples, speaking: Sequence[int]) -> dict[int, HeldOut]:
        """Fit the cousins with these numbers, the twins first, and return their held-out predictions on the CPU."""
        for twin in (self.cousins[n] for n in speaking if self.cousins[n].is_twin):
            fit_to(twin, samples)
        found, folds = {}, iter(self.folds)
        for n, cousin in enumerate(self.cousins):
            copies = [next(folds) for _ in range(FOLDS * _needs_folds(cousin))]
            if not cousin.is_twin:
                fit_to(cousin, samples)
            if n in speaking:
                held_out = cross_validated(copies, samples) if copies else cousin.held_out(samples)
                found[n] = HeldOut._make(part.cpu() for part in held_out)
        return found

    def weigh(self, samples: Samples) -> Samples:
        """Fit and weigh the cousins. Return the samples to plan on: the real ones, and any records that agree with them."""
        self.pooled_samples = 0
        if not len(samples.state):
            self._believe_twins()
            return samples
        tables = {n: cousin.record for n, cousin in enumerate(self.cousins) if _is_record(cousin)}  # type: ignore[attr-defined]
        with_records = copy.deepcopy(self) if tables else self
        others = [n for n in range(len(self.cousins)) if n not in tables]
        # Beside a learned cousin, a record that is not pooled would only add its noise to the gaps between actions.
        real_fit = self._fit(samples, others if any(map(_is_learned, self.cousins)) else range(len(self.cousins)))
        if tables:
            pool = records.pooled(real_fit.samples, list(tables.values())).to(samples.state.device)
            if records.agrees(with_records._fit(pool, others), real_fit):
                vars(self).update(vars(with_records))
                self.pooled_samples = int(pool.count.sum() - samples.count.sum())
                return pool
        return samples

    def _fit(self, samples: Samples, speaking: Sequence[int]) -> records.Fit:
        """Find the weights and strengths of the cousins with these numbers, and each pair's doubt of them."""
        held_out, device = self._held_out(samples, speaking), self.weights.device
        # The evidence is weighed in float64.
        samples, weights = samples.cpu(), torch.zeros(self.weights.shape)
        doubt = torch.zeros(len(samples.pairs()[1]), 2)
        move_strength, probability = self._weigh_moves(samples, held_out, weights[:, MOVES], doubt[:, MOVES])

        cost_models = [n for n in held_out if self.cousins[n].knows_costs]
        guesses = [held_out[n].cost for n in cost_models]
        costs = evidence.cost_prior(samples, guesses, self._are_simulators(cost_models))
        weights[[*cost_models, -1], COSTS] = costs.weights
        if cost_models:
            doubt[:, COSTS] = doubt_of_costs(samples, guesses, costs)
        strength = torch.stack([move_strength, costs.strength])
        self.weights, self.doubt, self.strength = weights.to(device), doubt.to(device), strength.to(device)
        cost = evidence.cost_guesses(samples, guesses) @ costs.weights.double()
        return records.Fit(samples, probability, cost, strength)

    def _are_simulators(self, numbers: Sequence[int]) -> list[bool]:
        return [self.cousins[n].is_twin and not _is_record(self.cousins[n]) for n in numbers]

    def _weigh_moves(
        self, samples: Samples, held_out: Mapping[int, HeldOut], weights: Tensor, doubt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fill in the ``weights`` and the ``doubt`` of the moves. Return their strength, and each row's probability."""
        if certain := self.certain():
            weights[certain] = 1
            return evidence.STRENGTHS[-1], torch.ones_like(samples.cost)
        pooling = [n for n in held_out if isinstance(self.cousins[n], AnyAction)]
        rejected = [n for n in pooling if not evidence.actions_do_not_matter(samples, held_out[n].probability)]
        models = [n for n in held_out if self.cousins[n].knows_moves and n not in rejected]
        chances = [held_out[n].probability for n in models]
        moves = evidence.transition_prior(samples, chances, [self.cousins[n].is_twin for n in models])
        weights[[*models, -1]] = moves.weights
        if models:
            doubt.copy_(doubt_of_moves(samples, chances, moves))
        for n in (n for n in pooling if n in models and weights[n] > 0):
            # What a state's other actions have not shown yet, no single action has either.
            weights[n], weights[-1] = weights[n] + weights[-1], 0
        return moves.strength, moves.weights @ evidence.likelihoods(samples, chances)


def strength_of_cousins(strength: Tensor, explained: Tensor) -> Tensor:
    """Return how many samples the cousins are worth, where they have the weight ``explained[…, 2]`` together.

    Moves that they miss with the probability m are a bias of that size. The counts' error is as small after 1/m² samples.
    """
    most = (explained / (1 - explained).clamp(min=1e-6)).square()
    most[..., COSTS] = torch.inf
    return (strength * explained).minimum(most)
