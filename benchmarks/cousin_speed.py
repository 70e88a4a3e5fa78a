"""The structure cousin beside scikit-learn's forests, and planning on its model beside QuantEcon. One thread."""

import warnings
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.few_samples import PROBLEMS, RUNS, Row, regrets
from benchmarks.harness import apart, show, turns
from torchmemq import Batch, Prediction, Samples, StructureCousin, configure
from torchmemq.core.coarse import digits
from torchmemq.core.settings import registry
from torchmemq.qlearning.cousins.base import HeldOut, padded
from torchmemq.qlearning.cousins.part_costs import PartCosts
from torchmemq.qlearning.memq import planning
from torchmemq.qlearning.memq.scope import Asked, scope_of
from torchmemq.qlearning.tables.finite_model import random_graph
from torchmemq.runs.intervals import mean_and_interval
from torchmemq.trainer import train_steps

GAMMA, TURNS = 0.95, 7
TREES, PRICES_IN_BITS, NEGLIGIBLE = 16, (10, 24), 1e-4


class Forests(StructureCousin):
    """A random forest for each part's step, at the price of a split that is best out of bag. Its costs are ours."""

    def _forest(self, x: Any, step: Any) -> tuple[Any, Any]:
        """And the chance that it gave each sample's step without having seen it."""
        from sklearn.ensemble import RandomForestClassifier

        tried = []
        for bits in PRICES_IN_BITS:
            forest = RandomForestClassifier(
                TREES,
                criterion="entropy",
                max_features=None,
                min_impurity_decrease=bits / len(x),
                oob_score=True,
                random_state=0,
            )
            with warnings.catch_warnings(action="ignore"):
                forest.fit(x, step)
            chance = forest.oob_decision_function_[np.arange(len(x)), forest.classes_.searchsorted(step)]
            tried.append((forest, np.nan_to_num(chance)))
        return max(tried, key=lambda own: np.log(own[1] + 1e-3).sum())

    def _parts_of(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.stack([*digits(state, self._sizes[:-1]), action], dim=-1)

    def fit(self, samples: Samples) -> None:
        assert self.parts
        self._sizes = (*self.parts, samples.actions)
        x, (pair, first, visits) = self._parts_of(samples.state, samples.action), samples.pairs()
        self._costs = PartCosts(self._sizes, x[first], samples.cost[first], visits, samples.cost_variance[first])
        row = torch.repeat_interleave(samples.count)
        steps = (self._parts_of(samples.next_state, samples.action) - x)[row, :-1]
        self._forests, chances = zip(*(self._forest(x[row].numpy(), step.numpy()) for step in steps.T), strict=True)
        foretold = row.bincount(torch.from_numpy(np.prod(chances, axis=0))) / samples.count
        self._held_out = HeldOut(foretold.float(), self._costs.held_out[pair])

    def costs(self, state: Tensor, action: Tensor, states: int) -> Tensor:
        return self._costs.of(self._parts_of(state, action))

    def predict(self, state: Tensor, action: Tensor) -> Prediction:
        x = self._parts_of(state, action)
        pair, reached, chance = torch.arange(len(x)), torch.zeros_like(state), torch.ones(len(x))
        for forest, now, size in zip(self._forests, x.T, self._sizes, strict=False):
            branches = chance[:, None] * torch.from_numpy(forest.predict_proba(x.numpy())).float()[pair]
            row, label = (branches > NEGLIGIBLE).nonzero(as_tuple=True)
            pair, chance = pair[row], branches[row, label]
            reached = reached[row] * size + (now[pair] + torch.from_numpy(forest.classes_)[label]).clamp(0, size - 1)
        return padded(self._costs.of(x), pair, reached, chance / pair.bincount(chance)[pair])


def _trained(env: dict[str, Any], budget: int) -> tuple[Any, Any]:
    """The problem, and ``memq`` after so many real samples."""
    config = configure("memq", env, trainer={"steps": budget // 20, "streams": 20})
    problem = registry.find("env", config.env.name)(config.env, Batch(streams=20))
    learner = registry.find("algo", "memq").begin(config, problem)
    train_steps(learner, problem, 0, config.trainer.steps)
    return problem, learner.memq


def _times(by_turn: Sequence[Sequence[float]]) -> list[str]:
    return [f"{median(side) * 1e3:,.1f}" for side in zip(*by_turn, strict=True)]


def _regret(name: str, budget: int, model: str) -> str:
    row = Row("memq", cousins={"models": [model]})
    mean, interval = mean_and_interval(regrets(PROBLEMS[name], row, budget, 0, RUNS))
    assert interval
    return f"{mean:.3f} ± {(interval[1] - interval[0]) / 2:.3f}"


def _fitting(name: str, budget: int) -> list[str]:
    problem, memq = _trained({"name": name}, budget)
    samples = next(memq.models()).samples

    def fit_and_predict(kind: type[StructureCousin]) -> None:
        cousin = kind(problem.state_parts)
        cousin.fit(samples)
        scope_of([Asked(cousin, True)], samples, problem.action_mask[0, 0], also=True)

    by_turn = turns(lambda: fit_and_predict(StructureCousin), lambda: fit_and_predict(Forests), repeats=TURNS)
    ratio = median(theirs / ours for ours, theirs in by_turn)
    scores = [_regret(name, budget, model) for model in ("structure", f"{__name__}:Forests")]
    return [name, f"{budget:,}", *_times(by_turn), f"{ratio:.1f}", *scores]


def _learned_model(env: dict[str, Any]) -> planning.Blended:
    """Without the small share that leads to any state, which would make QuantEcon's matrix dense."""
    model = next(_trained(env, 8000)[1].models(also=True)).mixture.blended
    known = (1 - model.unknown).repeat_interleave(model.first.diff())
    return model._replace(unknown=torch.zeros_like(model.unknown), chance=model.chance / known)


def _graph(states: int) -> planning.Blended:
    graph = random_graph(states, 4, 5, 0)
    moves = graph.first, graph.next_state.int(), graph.probability.float()
    return planning.Blended(graph.cost.float(), torch.zeros(4 * states), *moves)


def _planning(name: str) -> list[str]:
    """From a guess of 0, on the same matrix and to the same accuracy."""
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    model = MODELS[name]()
    states, pairs = len(model.cost), model.cost.numel()
    entries = model.chance.double().numpy(), model.next_state.numpy(), model.first.numpy()
    matrix = csr_matrix(entries, (pairs, states))
    peer = DiscreteDP(-model.cost.numpy().ravel(), matrix, GAMMA, *np.indices(model.cost.shape).reshape(2, -1))

    def ours() -> Tensor:
        return planning.planned(model, GAMMA, torch.zeros_like(model.cost))

    value = ours().amin(-1)
    # Its ε is the width of the bounds on the values. Ours is half that width, before the factor γ / (1 − γ).
    epsilon = 2 * float(planning.allowed_error(value, GAMMA)) * GAMMA / (1 - GAMMA)

    def theirs() -> Any:
        return peer.solve("modified_policy_iteration", epsilon=epsilon)

    by_turn = turns(ours, theirs, repeats=3 * TURNS)
    ratio, same = (
        median(own / other for own, other in by_turn),
        (ours().argmin(-1).numpy() == theirs().sigma).mean(),
    )
    return [name, f"{states:,}", f"{len(model.chance):,}", *_times(by_turn), f"{ratio:.2f}", f"{same:.1%}"]


MODELS = {
    "harvesting": lambda: _learned_model({"name": "harvesting"}),
    "scheduling": lambda: _learned_model({"name": "scheduling"}),
    "harvesting, with a long queue": lambda: _learned_model({"name": "harvesting", "queue": 160}),
    "a small random graph": lambda: _graph(1000),
    "a large random graph": lambda: _graph(100_000),
}


def main() -> None:
    lines = [apart(_planning, name).value for name in MODELS]
    header = ["problem", "states", "moves", "ours, ms", "QuantEcon, ms", "ours ÷ it", "same action"]
    show("Planning on the blended model", [header, *lines])
    lines = [apart(_fitting, name, budget).value for name in ("harvesting", "scheduling") for budget in (2000, 8000)]
    header = ["problem", "samples", "ours, ms", "forests, ms", "times as fast", "our regret", "its regret"]
    show("Fitting the structure cousin, and predicting all pairs", [header, *lines])
