"""How much each environment's Q-table counts in the ensemble."""

import copy
from abc import ABC, abstractmethod
from itertools import product

from torch import Tensor

from torchmemq.core.kernels.sums import distance_weights
from torchmemq.core.settings.parts import check_probabilities, made
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.memq.rules import jensen_shannon_weights


class Weighting(Stateful, ABC):
    """A weighting says how much each table counts in the paper's ensemble.

    It is copied for each agent of each run. Name what it remembers in ``saved``.
    """

    @abstractmethod
    def weights(self, q: Tensor, state: Tensor, tau: float) -> Tensor:
        """Return the weights ``[environment]``, which add up to 1.

        Args:
            q: ``[pair, environment]``, the values of the pairs in the buffer, with the real environment first.
            state: ``[pair]``, their states.
            tau: the paper's τ, which falls as samples come in.
        """


class Batched(Weighting):
    """A weighting that serves all runs and agents in one call."""

    @abstractmethod
    def of_all(self, q: Tensor, state: Tensor, tau: float) -> Tensor:
        """Return ``[run, 1, agent, environment]`` from ``q[run, pair, agent, environment]``. Padding has the state −1."""

    def weights(self, q: Tensor, state: Tensor, tau: float) -> Tensor:
        return self.of_all(q[None, :, None], state[None, :, None, None], tau).flatten()


class DistanceWeighting(Batched):
    def of_all(self, q: Tensor, state: Tensor, tau: float) -> Tensor:
        return distance_weights(q, state >= 0, tau)


class JensenShannonWeighting(Batched):
    def of_all(self, q: Tensor, state: Tensor, tau: float) -> Tensor:
        return jensen_shannon_weights(q, state)


class OneByOne(Batched):
    """A user's weighting, whose answers are checked."""

    saved = ("copies",)

    def __init__(self, weighting: Weighting, runs: int, agents: int) -> None:
        self.copies = [copy.deepcopy(weighting) for _ in range(runs * agents)]

    def of_all(self, q: Tensor, state: Tensor, tau: float) -> Tensor:
        runs, _, agents, environments = q.shape
        weights = q.new_full((runs, 1, agents, environments), 1 / environments)
        for weighting, (run, agent) in zip(self.copies, product(range(runs), range(agents)), strict=True):
            if (seen := state[run, :, agent, 0] >= 0).any():
                given = weighting.weights(q[run, seen, agent], state[run, seen, agent, 0], tau)
                part = f"The weighting {type(weighting).__name__}"
                weights[run, 0, agent] = check_probabilities(part, "weights", given, (environments,))
        return weights


def make_weighting(weighting: str | Weighting, runs: int = 1, agents: int = 1) -> Batched:
    """Make the weighting from a value of ``cousins.weighting``, or from a user's instance."""
    if isinstance(weighting, Weighting):
        return OneByOne(weighting, runs, agents)
    if ":" in weighting:
        return OneByOne(made("cousins.weighting", weighting, Weighting), runs, agents)
    # The evidence weighs models, and not tables. An algorithm that has only tables says that it used the distance.
    return JensenShannonWeighting() if weighting == "jensen_shannon" else DistanceWeighting()
