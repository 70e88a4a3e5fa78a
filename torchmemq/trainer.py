"""The one loop: act, step, update, evaluate. An experiment goes through it in chunks of runs that fit in memory."""

import gc
import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import torch

from torchmemq.algos.base import FixedRule, Learner
from torchmemq.compute.batch import Batch
from torchmemq.compute.resources import GIGABYTE, computing, find_device, free_bytes
from torchmemq.envs.base import Environment
from torchmemq.evaluation.measures import Evaluator, MakeEstimator, Measure, Scoring
from torchmemq.policies.stored import export_run
from torchmemq.results.result import Result, notes_of, values_of
from torchmemq.results.rows import BOUND, OPTIMUM, Row
from torchmemq.settings import registry
from torchmemq.settings.config import Config
from torchmemq.settings.errors import InputError
from torchmemq.storage.stateful import Stateful, check_finite

SLICE_SECONDS = 0.25
"""About how long the loop runs before the listener hears of it."""


def evaluator_for(config: Config, env: Environment, make_estimator: MakeEstimator = lambda env: None) -> Evaluator:
    """The evaluator that the problem names."""
    scoring = Scoring(config.evaluation, config.gamma, config.estimator.restart_steps, make_estimator)
    return registry.part(type(env), "evaluator")(env, scoring)


def evaluation_bytes(config: Config, env: type[Environment]) -> int:
    return env.evaluation_bytes(config.env, config.evaluation)


def runs_per_chunk(config: Config, device: torch.device) -> int:
    """How many runs fit in ``trainer.memory_gb`` together; at least one, unless the machine cannot hold even that."""
    env, learner = registry.find("env", config.env.name), registry.find("algo", config.algo.name)
    spaces, trainer = env.describe(config.env), config.trainer
    needed = (
        env.bytes_per_run(config.env, trainer.streams)
        + learner.bytes_per_run(config, spaces)
        + evaluation_bytes(config, env)
    )
    if needed > (free := free_bytes(device)):
        size = f"{spaces.agents} agents, {spaces.states:,} local states and {trainer.steps * trainer.streams:,} samples"
        raise InputError(
            f"algo={config.algo.name}: one run with {'these logs' if env.recorded else size} needs about "
            f"{needed / GIGABYTE:,.0f} GB, and {free / GIGABYTE:.0f} GB are free. {env.how_to_shrink}"
        )
    most = max(1, int(min(trainer.memory_gb * GIGABYTE, free) // needed))
    chunks = -(-config.runs // most)
    return -(-config.runs // chunks)


class Chunk(Stateful):
    """The runs that are in memory together."""

    saved = ("env", "learner", "step")

    def __init__(self, config: Config, batch: Batch) -> None:
        self.env: Environment = registry.find("env", config.env.name)(config.env, batch)
        self.learner: Learner = registry.find("algo", config.algo.name)(config, self.env)
        self.evaluator = evaluator_for(config, self.env, self.learner.estimator_for)
        self._parts = self.evaluator.parts(batch.run_ids)
        self._config, self.step, self.seconds = config, 0, 0.0
        self.rows: list[Row] = []
        self.notes: dict[str, dict[str, Any]] = {}

    def close(self) -> None:
        self.evaluator.close()
        self.env.close()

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
        scored = {BOUND if any(own.kind == "bound" for own in best.values()) else OPTIMUM: best} if best else {}
        scored |= self.evaluator.references()
        for name in self.env.yardsticks(self.env.settings):
            if name != self._config.algo.name:
                kind = registry.find("algo", name)
                settings = {"algo": kind.Settings(name=name)}
                rule = kind(self._config.model_copy(update=settings), self.env)
                scored[name] = self._measures(rule)
        parts = enumerate(self._parts)
        return [
            {"rule": name, **part, **values_of(own, place)} for place, part in parts for name, own in scored.items()
        ]

    def _measures(self, learner: Learner) -> dict[str, Measure]:
        run = [part["run"] - self.env.batch.run_ids[0] for part in self._parts]
        own = {name: Measure(values[run]) for name, values in learner.measures().items()}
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


class Listener:
    """Hears of training as it goes. Override what you need."""

    def started(self, chunk: Chunk) -> None:
        """A chunk of runs is about to be trained, and may be put into an earlier state."""

    def progressed(self, chunk: Chunk, done: float) -> None:
        """The chunk is between two steps. ``done`` is the share of all training, from 0 to 1."""

    def evaluated(self, rows: list[Row]) -> None:
        """All runs have been evaluated at one step."""

    def finished(self, chunk: Chunk) -> None:
        """The chunk has taken its last step and has been evaluated."""


def evaluation_steps(config: Config) -> list[int]:
    """Step 0, then ``evaluation.count`` steps spread evenly. A fixed rule is evaluated once."""
    if issubclass(registry.find("algo", config.algo.name), FixedRule):
        return [0]
    steps, count = config.trainer.steps, config.evaluation.count
    return sorted({steps * part // count for part in range(count + 1)})


def _train_chunk(config: Config, chunk: Chunk, listener: Listener, result: Result) -> None:
    runs, stops, stride = chunk.env.batch.run_ids, evaluation_steps(config), 1
    listener.started(chunk)
    for stop in (stop for stop in stops if not chunk.rows or stop > chunk.rows[-1]["step"]):
        while chunk.step < stop:
            before = chunk.seconds
            chunk.train_until(min(stop, chunk.step + stride))
            stride = min(2 * stride, stop) if chunk.seconds - before < SLICE_SECONDS / 2 else stride
            listener.progressed(chunk, (runs[0] + len(runs) * chunk.step / stops[-1]) / config.runs)
        if chunk.step == stop:
            chunk.evaluate()
            if runs[-1] + 1 == config.runs:
                listener.evaluated([row for row in result.rows + chunk.rows if row["step"] == stop])
    policy = chunk.learner.policy()
    exported = [export_run(policy, chunk.env, place) for place in range(len(runs))]
    for stored in exported:
        check_finite(stored.tensors, f"step {chunk.step}")
    listener.finished(chunk)
    result.add(chunk.rows, chunk.notes, chunk.seconds, exported)
    result.yardsticks += chunk.yardsticks()


def train(config: Config, listener: Listener | None = None, *, chunk_size: int | None = None) -> Result:
    """Train and evaluate all the runs of ``config``. Nothing is written to disk; see ``torchmemq.run`` for that.

    >>> from torchmemq import configure
    >>> result = train(configure(trainer={"steps": 200}, runs=2))
    >>> result.metrics["agent_ape"]["mean"] < 0.2
    True
    """
    if chunk_size is not None and chunk_size < 0:
        raise InputError(f"chunk_size={chunk_size}: it is a number of runs. Give 1 or more.")
    device, result = find_device(config.device), Result(config)
    size = chunk_size or runs_per_chunk(config, device)
    with computing(config.trainer):
        for first in range(0, config.runs, size):
            batch = Batch(
                config.seed, tuple(range(first, min(first + size, config.runs))), config.trainer.streams, device
            )
            with closing(Chunk(config, batch)) as chunk:
                _train_chunk(config, chunk, listener or Listener(), result)
            del chunk
            # Tables and their callbacks refer to each other, so a chunk's memory would outlive it.
            if size < config.runs:
                gc.collect()
    return result
