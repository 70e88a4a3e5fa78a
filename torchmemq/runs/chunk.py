"""The runs that are in memory together: their problem, their training and their rows of measures."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings import registry
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.stateful import Stateful, check_finite
from torchmemq.runs.interfaces import Training, check_pair, classes_of
from torchmemq.runs.measures import Evaluator, MakeEstimator, Measure, Scoring
from torchmemq.runs.result import notes_of, values_of
from torchmemq.runs.rows import ALONE, BOUND, LEADERLESS, OPTIMUM, Row


def evaluator_for(config: Config, env: Any, make_estimator: MakeEstimator = lambda env: None) -> Evaluator:
    """The evaluator that the problem names."""
    scoring = Scoring(config.evaluation, config.gamma, config.estimator.restart_steps, make_estimator)
    return registry.part(type(env), "evaluator")(env, scoring)


class Chunk(Stateful):
    saved = ("env", "learner", "step")

    def __init__(self, config: Config, batch: Batch) -> None:
        problem, algorithm = classes_of(config)
        check_pair(config.algo.name, algorithm, problem, config.env)
        self.env = problem(config.env, batch)
        self.learner = algorithm.begin(config, self.env)
        self.evaluator = evaluator_for(config, self.env, self.learner.estimator_for)
        self._parts = self.evaluator.parts(batch.run_ids)
        self._config, self.step, self.seconds = config, 0, 0.0
        self._is_measured = False
        self.rows: list[Row] = []
        self.notes: dict[str, dict[str, Any]] = {}

    def close(self) -> None:
        self.evaluator.close()
        self.env.close()

    def train_until(self, stop: int) -> None:
        loop = registry.part(type(self.learner), "loop")
        with self._timed():
            loop(self.learner, self.env, self.step, stop)
        self.step = stop

    def evaluate(self) -> None:
        measures = self._measures(self.learner, self._config.algo.name)
        self._is_measured = True
        self.notes = notes_of(measures)
        batch = self.env.batch
        spent = {"samples": self.learner.real_samples_at(self.step), "train_seconds": self.seconds / batch.runs}
        for place, part in enumerate(self._parts):
            values = values_of(measures, place)
            if bad := next((name for name, value in values.items() if not math.isfinite(value or 0)), None):
                check_finite(self.learner.state_dict(), f"step {self.step}")
                raise InputError(
                    f"step {self.step}: {bad} is {values[bad]}. Check that costs are finite, and not all 0."
                )
            self.rows.append({"step": self.step, **part, **values, **spent})

    def yardsticks(self) -> list[Row]:
        """The measures of the optimum and of the rules without learning, a row for each and each run.

        Call it when training is over, as a rule may ask the environment for more than the learner observed.
        """
        best = self.evaluator.best()
        is_bound = any(measure.kind == "bound" for measure in best.values())
        scored = {BOUND if is_bound else OPTIMUM: best} if best else {}
        scored |= self.evaluator.references()
        if self.step and (alone := self.learner.policy_without_cousins()) is not None:
            scored[ALONE] = self.evaluator.measure(alone)
        if self.step and (leaderless := self.learner.policy_without_leader()) is not None:
            scored[LEADERLESS] = self.evaluator.measure(leaderless)
        for name in self.env.yardsticks(self.env.settings):
            if name != self._config.algo.name:
                settings = self.env.yardstick_settings(name, self.env.settings)
                rule = registry.find("algo", settings["name"], self.env.job)
                config = self._config.model_copy(update={"algo": rule.Settings(**settings)})
                scored[name] = self._measures(rule.begin(config, self.env), name)
        return [
            {"rule": name, **part, **values_of(measures, place)}
            for place, part in enumerate(self._parts)
            for name, measures in scored.items()
        ]

    def evidence(self) -> dict[Any, Any]:
        """Call it after ``yardsticks``. A chunk that was resumed when it had finished has yet to measure its policy."""
        if not self._is_measured and registry.part(type(self.env), "findings"):
            self._measures(self.learner, self._config.algo.name)
        return self.evaluator.evidence(self.env.batch.run_ids)

    def _measures(self, training: Training, rule: str) -> dict[str, Measure]:
        run = [part["run"] - self.env.batch.run_ids[0] for part in self._parts]
        of_algorithm = {name: Measure(values[run]) for name, values in training.measures().items()}
        measures = self.evaluator.measure(training.policy()) | of_algorithm
        self.evaluator.keep_as(rule)
        return measures

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Counts training time, without that of compiling or loading kernels."""
        from numba.core.event import install_timer

        compiling: list[float] = []
        started = time.perf_counter()
        with install_timer("numba:compiler_lock", compiling.append):
            yield
        self.seconds += time.perf_counter() - started - sum(compiling)
