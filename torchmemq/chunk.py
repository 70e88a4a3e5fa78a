"""The runs that are in memory together, and the one loop: act, step, update."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchmemq import registry
from torchmemq.algos.base import Learner
from torchmemq.batch import Batch
from torchmemq.config import Config
from torchmemq.envs.base import Environment
from torchmemq.errors import InputError
from torchmemq.evaluation.choose import evaluator_for
from torchmemq.evaluation.measures import Measure
from torchmemq.results.result import notes_of, values_of
from torchmemq.results.rows import BOUND, OPTIMUM, Row
from torchmemq.stateful import Stateful, check_finite


class Chunk(Stateful):
    saved = ("env", "learner", "step")

    def __init__(self, config: Config, batch: Batch) -> None:
        self.env: Environment = registry.find("env", config.env.name)(config.env, batch)
        self.learner: Learner = registry.find("algo", config.algo.name)(config, self.env)
        self.evaluator = evaluator_for(config, self.env, self.learner.estimator_for)
        self._config, self.step, self.seconds = config, 0, 0.0
        self.rows: list[Row] = []
        self.notes: dict[str, dict[str, Any]] = {}

    def train_until(self, stop: int) -> None:
        env, learner = self.env, self.learner
        with self._timed():
            for step in range(self.step, stop):
                if learner.train_fused(env, step, stop):
                    break
                action = learner.act(env.observe(), step)
                learner.update(env.advance(action), step)
        self.step = stop

    def evaluate(self) -> None:
        measures = self._measures(self.learner)
        self.notes = notes_of(measures)
        batch = self.env.batch
        for place, run in enumerate(batch.run_ids):
            values = values_of(measures, place)
            if bad := next((name for name, value in values.items() if not math.isfinite(value or 0)), None):
                check_finite(self.learner.state_dict(), f"step {self.step}")
                raise InputError(
                    f"step {self.step}: {bad} is {values[bad]}. Check that costs are finite, and not all 0."
                )
            spent = {"samples": self.step * batch.streams, "train_seconds": self.seconds / batch.runs}
            self.rows.append({"step": self.step, "run": run, **values, **spent})

    def yardsticks(self) -> list[Row]:
        """The measures of the optimum and of the rules without learning, a row for each and each run.

        Call it when training is over, as a rule may ask the environment for more than the learner observed.
        """
        best = self.evaluator.best()
        scored = {BOUND if any(own.kind == "bound" for own in best.values()) else OPTIMUM: best} if best else {}
        for name in self.env.yardsticks(self.env.settings):
            if name != self._config.algo.name:
                kind = registry.find("algo", name)
                settings = {"algo": kind.Settings(name=name)}
                rule = kind(self._config.model_copy(update=settings), self.env)
                scored[name] = self._measures(rule)
        runs = enumerate(self.env.batch.run_ids)
        return [
            {"rule": name, "run": run, **values_of(own, place)} for place, run in runs for name, own in scored.items()
        ]

    def _measures(self, learner: Learner) -> dict[str, Measure]:
        own = {name: Measure(values) for name, values in learner.measures().items()}
        return self.evaluator.measure(learner.policy()) | own

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Counts training time, without that of compiling or loading kernels."""
        from numba.core.event import install_timer

        compiling: list[float] = []
        started = time.perf_counter()
        with install_timer("numba:compiler_lock", compiling.append):
            yield
        self.seconds += time.perf_counter() - started - sum(compiling)
