"""Ensemble Bootstrapped Q-learning (Peer and others, 2021): one table picks the next action, and the others value it."""

from typing import ClassVar

from pydantic import Field
from torch import Tensor

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.base import IndependentLearner
from torchmemq.qlearning.envs.base import Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.memq.rules import q_learning_target
from torchmemq.qlearning.tables.ensemble import TableEnsemble
from torchmemq.runs.interfaces import Grid


class EnsembleSettings(Named):
    tables: int = Field(4, ge=2, le=64)


class EnsembleBootstrappedQ(IndependentLearner):
    Settings: ClassVar[type[Named]] = EnsembleSettings
    saved = ("ensemble",)
    tuned = tuned.ENSEMBLE_BOOTSTRAPPED_Q

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.ensemble = TableEnsemble(self.count(config), self.new_table, self.combine)
        self.table, self._choices = self.ensemble.combined, env.batch.generator("which table")

    @staticmethod
    def count(config: Config) -> int:
        return int(dict(config.algo)["tables"])

    @staticmethod
    def combine(values: Tensor) -> Tensor:
        return values.mean(-1)

    def next_values(self, next_state: Tensor) -> list[Tensor]:
        """Return the next state's value for each table."""
        found = []
        for number, table in enumerate(self.ensemble.tables):
            values = self.ensemble.read(next_state, table.least(next_state)[1])
            found.append((values.sum(-1) - values[..., number]) / (values.shape[-1] - 1))
        return found

    def start(self, value: Tensor) -> None:
        self.ensemble.fill(value)

    def learn(self, transition: Transition, step: int) -> None:
        state = transition.observation.state
        chosen = self._choices.integers(len(self.ensemble.tables), step, *state.shape[1:])
        targets = [
            q_learning_target(transition.cost, value, self.gamma) for value in self.next_values(transition.next_state)
        ]
        self.ensemble.update(state, transition.action, chosen, targets, self.schedules.rates(step))

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return super().bytes_per_run(config, spaces) * (1 + cls.count(config))

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | ({"algo.tables": (2, 4, 8)} if "tables" in cls.Settings.model_fields else {})


LEARNER = EnsembleBootstrappedQ
