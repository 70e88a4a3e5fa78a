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
from torchmemq.results.rows import Row
from torchmemq.stateful import Stateful, check_finite


class Chunk(Stateful):
    saved = ("env", "learner", "step")

    def __init__(self, config: Config, batch: Batch) -> None:
        self.env: Environment = registry.find("env", config.env.name)(config.env, batch)
        self.learner: Learner = registry.find("algo", config.algo.name)(config, self.env)
        self.evaluator = evaluator_for(config, self.env, self.learner.estimator_for)
        self.step, self.seconds = 0, 0.0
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
        measures = self.evaluator.measure(self.learner.policy())
        measures |= {name: Measure(values) for name, values in self.learner.measures().items()}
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

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Counts training time, without that of compiling or loading kernels."""
        from numba.core.event import install_timer

        compiling: list[float] = []
        started = time.perf_counter()
        with install_timer("numba:compiler_lock", compiling.append):
            yield
        self.seconds += time.perf_counter() - started - sum(compiling)
