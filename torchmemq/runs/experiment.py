"""Trains and evaluates all the runs of an experiment, in chunks that fit in memory."""

import gc
from contextlib import closing
from typing import Any

import torch

from torchmemq.core.compute.batch import Batch
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import GIGABYTE, computing, find_device, free_bytes
from torchmemq.core.settings import registry
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.stateful import check_finite
from torchmemq.runs.chunk import Chunk
from torchmemq.runs.interfaces import check_pair, classes_of
from torchmemq.runs.result import Result
from torchmemq.runs.rows import Row
from torchmemq.runs.spacing import by_powers
from torchmemq.runs.stored import export_run

SLICE_SECONDS = 0.25
"""About how long the loop runs before the listener hears of it."""


def runs_per_chunk(config: Config, device: torch.device) -> int:
    """How many runs fit in ``trainer.memory_gb`` together; at least one, unless the machine cannot hold even that."""
    problem, algorithm = classes_of(config)
    check_pair(config.algo.name, algorithm, problem, config.env)
    needed, size = problem.memory(config, algorithm)
    if needed > (free := free_bytes(device)):
        raise InputError(
            f"algo={config.algo.name}: one run with {size} needs about {needed / GIGABYTE:,.0f} GB, "
            f"and {free / GIGABYTE:.0f} GB are free. {problem.how_to_shrink}"
        )
    most = max(1, int(min(config.trainer.memory_gb * GIGABYTE, free) // needed))
    chunks = -(-config.runs // most)
    return -(-config.runs // chunks)


class Listener:
    """A listener hears of the training as it goes. Override the methods that you need."""

    def started(self, chunk: Chunk) -> None:
        """A chunk of runs is about to be trained, and may be put into an earlier state."""

    def progressed(self, chunk: Chunk, done: float) -> None:
        """The chunk is between two steps. ``done`` is the share of all training, from 0 to 1."""

    def evaluated(self, rows: list[Row]) -> None:
        """All runs have been evaluated at one step. After a resume, the earlier steps are told again."""

    def finished(self, chunk: Chunk) -> None:
        """The chunk has taken its last step and has been evaluated."""


def evaluation_steps(config: Config) -> list[int]:
    """Step 0, then up to ``evaluation.count`` steps, spread evenly or by powers. A fixed rule is evaluated once."""
    if not classes_of(config)[1].learns:
        return [0]
    steps, count = config.trainer.steps, config.evaluation.count
    if config.evaluation.spacing == "powers" and classes_of(config)[0].job == "qlearning":
        grid = by_powers(steps)
        return [0, *sorted({grid[-1 - len(grid) * part // count] for part in range(count)})]
    return sorted({steps * part // count for part in range(count + 1)})


def _train_chunk(config: Config, chunk: Chunk, listener: Listener, result: Result) -> None:
    runs, stops, stride = chunk.env.batch.run_ids, evaluation_steps(config), 1

    def announce(step: int) -> None:
        if runs[-1] + 1 == config.runs:
            listener.evaluated([row for row in result.rows + chunk.rows if row["step"] == step])

    listener.started(chunk)
    for step in dict.fromkeys(row["step"] for row in chunk.rows):
        announce(step)
    for stop in (stop for stop in stops if not chunk.rows or stop > chunk.rows[-1]["step"]):
        while chunk.step < stop:
            before = chunk.seconds
            chunk.train_until(min(stop, chunk.step + stride))
            stride = min(2 * stride, stop) if chunk.seconds - before < SLICE_SECONDS / 2 else stride
            listener.progressed(chunk, (runs[0] + len(runs) * chunk.step / stops[-1]) / config.runs)
        if chunk.step == stop:
            chunk.evaluate()
            announce(stop)
    policy = chunk.learner.policy()
    exported = [export_run(policy, chunk.env, place) for place in range(len(runs))]
    for stored in exported:
        check_finite(stored.tensors, f"step {chunk.step}")
    listener.finished(chunk)
    result.add(chunk.rows, chunk.notes, chunk.seconds, exported)
    result.yardsticks += chunk.yardsticks()


@with_usual_defaults
def train(config: Config, listener: Listener | None = None, *, chunk_size: int | None = None) -> Result:
    """Train and evaluate all the runs of ``config``. Nothing is written to disk; see ``torchmemq.run`` for that.

    Examples:
        >>> from torchmemq import configure
        >>> result = train(configure(trainer={"steps": 200}, runs=2))
        >>> result.metrics["agent_ape"]["mean"] < 0.2
        True
    """
    if chunk_size is not None and chunk_size < 0:
        raise InputError(f"chunk_size={chunk_size}: it is a number of runs. Give 1 or more.")
    device, result = find_device(config.device), Result(config)
    size = chunk_size or runs_per_chunk(config, device)
    evidence: dict[Any, Any] = {}
    with computing(config.trainer):
        for first in range(0, config.runs, size):
            batch = Batch(
                config.seed, tuple(range(first, min(first + size, config.runs))), config.trainer.streams, device
            )
            with closing(Chunk(config, batch)) as chunk:
                _train_chunk(config, chunk, listener or Listener(), result)
                evidence |= chunk.evidence() if result.yardsticks else {}
            del chunk
            # Tables and their callbacks refer to each other, so a chunk's memory would outlive it.
            if size < config.runs:
                gc.collect()
        if evidence:
            result.findings = registry.part(classes_of(config)[0], "findings")(result, evidence)
    return result
