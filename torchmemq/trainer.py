"""The one loop: act, step, update, evaluate, log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchmemq import registry
from torchmemq.algos.base import FixedRule, Learner
from torchmemq.batch import Batch
from torchmemq.config import Config
from torchmemq.envs.base import Environment
from torchmemq.evaluation.choose import evaluator_for
from torchmemq.evaluation.measures import Measure
from torchmemq.policies.stored import export_run
from torchmemq.resources import computing, find_device, runs_per_chunk
from torchmemq.results.result import Result
from torchmemq.results.rows import Row
from torchmemq.stateful import Stateful

SLICE_SECONDS = 0.25
"""About how long the loop runs before it looks up."""


class Listener:
    """Hears of training as it goes. Override what you need."""

    def progressed(self, done: float) -> None:
        """``done`` is the share of all training, from 0 to 1."""

    def evaluated(self, rows: list[Row]) -> None:
        """All runs have been evaluated at one step."""


class Chunk(Stateful):
    """The runs that are in memory together."""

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
                action = learner.act(env.observe(), step)
                learner.update(env.advance(action), step)
        self.step = stop

    def evaluate(self) -> None:
        measures = self.evaluator.measure(self.learner.policy())
        measures |= {name: Measure(values) for name, values in self.learner.measures().items()}
        self.notes = {name: {"kind": measure.kind, "reason": measure.reason} for name, measure in measures.items()}
        batch = self.env.batch
        for place, run in enumerate(batch.run_ids):
            values = {name: None if m.values is None else float(m.values[place]) for name, m in measures.items()}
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


def evaluation_steps(config: Config) -> list[int]:
    """Step 0, then ``evaluation.count`` steps spread evenly. A fixed rule is evaluated once."""
    if issubclass(registry.find("algo", config.algo.name), FixedRule):
        return [0]
    steps, count = config.trainer.steps, config.evaluation.count
    return sorted({steps * part // count for part in range(count + 1)})


def train(config: Config, listener: Listener | None = None) -> Result:
    """Train and evaluate all the runs of ``config``. Nothing is written to disk; see ``torchmemq.run`` for that.

    >>> from torchmemq import configure
    >>> result = train(configure(trainer={"steps": 200}, runs=2))
    >>> result.metrics["agent_ape"]["mean"] < 0.2
    True
    """
    listener, device = listener or Listener(), find_device(config.device)
    size, stops, result = runs_per_chunk(config, device), evaluation_steps(config), Result(config)
    with computing(config):
        for first in range(0, config.runs, size):
            run_ids = tuple(range(first, min(first + size, config.runs)))
            chunk = Chunk(config, Batch(config.seed, run_ids, config.trainer.streams, device))
            stride = 1
            for stop in stops:
                while chunk.step < stop:
                    before = chunk.seconds
                    chunk.train_until(min(stop, chunk.step + stride))
                    stride = stride * 2 if chunk.seconds - before < SLICE_SECONDS / 2 else stride
                    stride = min(stride, config.trainer.steps)
                    listener.progressed((first + len(run_ids) * chunk.step / stops[-1]) / config.runs)
                chunk.evaluate()
                if run_ids[-1] + 1 == config.runs:
                    listener.evaluated([row for row in result.rows + chunk.rows if row["step"] == stop])
            policy = chunk.learner.policy()
            result.add(
                chunk.rows,
                chunk.notes,
                chunk.seconds,
                [export_run(policy, chunk.env, run) for run in range(len(run_ids))],
            )
            del chunk, policy
    return result
