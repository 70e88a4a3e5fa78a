"""Small set-ups that several test files share."""

import itertools
import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from torchmemq import configure
from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings import registry
from torchmemq.qlearning.algos.iq import IndependentQ
from torchmemq.qlearning.memq.schedules import Schedules

ROOT = Path(__file__).parents[1]
RELEASES = {"ed6a66b": ROOT / "tests/release"} | {
    name: ROOT / "tests/release" / name for name in ("e46d298", "b1f8e7c", "cbb5baa")
}
"""The folder that each release wrote, by its commit."""
RELEASED = {commit: json.loads((folder / "interface.json").read_bytes()) for commit, folder in RELEASES.items()}
STEPPED = registry.names("algo", "qlearning")
"""The algorithms for problems that are not logs."""
STATIONS = [[23, 27, 60], [81, 34, 58], [48, 86, 62]]
TINY = {"nt": 2, "size_m": 20, "stations": [[0, 3, 25], [20, 16, 22]]}
"""A 3 × 3 grid, where one station or the other does not reach some points."""
FOREST = {
    "P": np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3]),
    "R": np.array([[0, 0], [0, 1], [4, 2]]),
}
AS_IN_THE_PAPER = {
    "learning": {"joint_table": "exact"},
    "estimator": {"merge": False},
    "cousins": {"refresh_samples": 1},
}
BY_EVIDENCE = {"cousins": {"weighting": "evidence"}}
QUICK = ["trainer.steps=40", "trainer.streams=8", "runs=2", "evaluation.count=2", "evaluation.states=64"]
QUICK += ["evaluation.aqd_states=8", "evaluation.rollouts=2", "estimator.particles=8"]


def small(algo="mixed_memq", env=None, **settings):
    """Settings that train in a moment. For that they have the paper's cousins, unless they ask for ``BY_EVIDENCE``."""
    groups = {
        "trainer": {"steps": 60, "streams": 8},
        "evaluation": {"spacing": "even", "count": 2, "states": 64, "aqd_states": 8, "rollouts": 2},
        "estimator": {"particles": 8},
        "wandb": {"mode": "disabled"},
        "cousins": {"weighting": "distance"},
    }
    for name, own in groups.items():
        settings[name] = own | settings.get(name, {})
    return configure(algo, TINY if env is None else env, **{"runs": 2} | settings)


def schedules_of(config):
    return Schedules(config.learning, config.cousins, config.trainer.steps, torch.device("cpu"))


def make_env(config, runs=1, streams=None):
    batch = Batch(config.seed, tuple(range(runs)), streams or config.trainer.streams)
    return registry.find("env", config.env.name)(config.env, batch)


def make_learner(config, runs=1):
    env = make_env(config, runs)
    return env, registry.find("algo", config.algo.name).begin(config, env)


def run_steps(env, learner, steps):
    """Train, and give back the transitions."""
    transitions = []
    for step in range(steps):
        transitions.append(env.advance(learner.act(env.observe(), step)))
        learner.update(transitions[-1], step)
    return transitions


def outcome(result):
    """All of a result but its timings, in a form that compares exactly."""
    rows = [{name: value for name, value in row.items() if name != "train_seconds"} for row in result.rows]
    return rows, [{name: tensor.tolist() for name, tensor in stored.tensors.items()} for stored in result.policies]


def column(*values, dtype=None):
    """``[1 run, batch, 1 agent]``."""
    return torch.tensor(values, dtype=dtype)[None, :, None]


def command(*arguments, cwd, **options):
    return subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, **options)


def train_py(*arguments, cwd, **options):
    return command(ROOT / "train.py", *arguments, cwd=cwd, **options)


def written(tmp_path, content, name="file.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def as_in_the_paper(algo="mixed_memq", env=None, **settings):
    """``small``, with the exact joint table, the most confident estimate, and the ensemble refreshed at each step."""
    for group, paper in AS_IN_THE_PAPER.items():
        settings[group] = paper | settings.get(group, {})
    return small(algo, env, **settings)


@contextmanager
def signalled(monkeypatch, *numbers, call):
    """The signals come in that step of ``iq``, counted over all jobs."""
    learn, calls = IndependentQ.learn, itertools.count(1)

    def interrupted(*arguments):
        learn(*arguments)
        for number in numbers if next(calls) == call else ():
            signal.raise_signal(number)

    hang_up = signal.getsignal(signal.SIGHUP)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(IndependentQ, "learn", interrupted)
            yield
    finally:
        signal.signal(signal.SIGHUP, hang_up)
