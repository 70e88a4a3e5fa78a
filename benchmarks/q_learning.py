"""Q-learning with one run and one stream on a random MDP, beside other libraries and a plain C loop."""

import bisect
import ctypes
import random
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import apart, fastest, seconds, show

STATES, ACTIONS, SUCCESSORS = 1000, 4, 5
RATE, EPSILON, GAMMA = 0.1, 0.1, 0.9
CHECKED_STEPS, TIMED_STEPS = 200_000, 30_000_000
Problem = dict[str, NDArray[Any]]
Trainer = Callable[[int], NDArray[Any]]
"""Takes so many steps, and gives the table in costs."""


def problem() -> Problem:
    from torchmemq import solve
    from torchmemq.qlearning.tables.finite_model import random_graph

    model = random_graph(STATES, ACTIONS, SUCCESSORS, seed=0)
    arrays = {name: getattr(model, name).numpy() for name in ("first", "next_state", "probability", "cost")}
    rows = np.split(arrays["probability"], arrays["first"][1:-1])
    return arrays | {
        "cumulative": np.concatenate([row.cumsum() for row in rows]),
        "optimal": solve(model, GAMMA).q.numpy(),
    }


def _dense(problem: Problem) -> NDArray[Any]:
    matrix = np.zeros((STATES * ACTIONS, STATES))
    matrix[np.repeat(range(len(matrix)), np.diff(problem["first"])), problem["next_state"]] = problem["probability"]
    return matrix.reshape(STATES, ACTIONS, STATES)


def ours(problem: Problem) -> Trainer:
    from torchmemq import Batch, configure
    from torchmemq.runs.chunk import Chunk

    learning = {"rate": RATE, "rate_power": 0, "explore_start": EPSILON, "explore_end": EPSILON, "initial_value": 0}
    config = configure("iq", {"name": "mdp", "episode_steps": 2**30}, gamma=GAMMA, learning=learning)
    chunk: Any = Chunk(config, Batch())

    def train(steps: int) -> NDArray[Any]:
        chunk.train_until(chunk.step + steps)
        return chunk.learner.table.values[0, 0].numpy()

    return train


def c_loop(problem: Problem) -> Trainer:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".c"), f"{folder}/loop.so"
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", built], check=True)
        loop = ctypes.CDLL(built).q_learning
    kinds = {"first": "i4", "cumulative": "f4", "next_state": "i4", "cost": "f4"}
    arrays = [np.zeros((STATES, ACTIONS), "f4"), *(problem[name].astype(kind) for name, kind in kinds.items())]

    def train(steps: int) -> NDArray[Any]:
        loop(
            *(array.ctypes for array in arrays),
            ACTIONS,
            *map(ctypes.c_float, (RATE, EPSILON, GAMMA)),
            ctypes.c_int64(steps),
        )
        return arrays[0]

    return train


def table_rl(problem: Problem) -> Trainer:
    import table_rl as peer

    rate, explorer = (
        peer.step_size_schedulers.ConstantStepSize(RATE),
        peer.explorers.ConstantEpsilonGreedy(EPSILON, ACTIONS),
    )
    agent = peer.learners.QLearning(STATES, ACTIONS, rate, explorer, discount=GAMMA)
    # It brings no sparse environment, so it gets the quickest that plain Python allows.
    first, cumulative, following, cost = (
        problem[name].ravel().tolist() for name in ("first", "cumulative", "next_state", "cost")
    )

    def train(steps: int) -> NDArray[Any]:
        state = 0
        for _ in range(steps):
            row = state * ACTIONS + agent.act(state, True)
            state = following[bisect.bisect(cumulative, random.random(), first[row], first[row + 1] - 1)]
            agent.observe(state, -cost[row], False, False, training_mode=True)
        return -agent.q

    return train


def mushroom_rl(problem: Problem) -> Trainer:
    from mushroom_rl.algorithms.value import QLearning
    from mushroom_rl.core import Core
    from mushroom_rl.environments import FiniteMDP
    from mushroom_rl.policy import EpsGreedy
    from mushroom_rl.utils.parameters import Parameter

    matrix = _dense(problem)
    mdp = FiniteMDP(matrix, np.broadcast_to(-problem["cost"][..., None], matrix.shape), gamma=GAMMA)
    agent = QLearning(mdp.info, EpsGreedy(Parameter(EPSILON)), Parameter(RATE))

    def train(steps: int) -> NDArray[Any]:
        Core(agent, mdp).learn(n_steps=steps, n_steps_per_fit=1, quiet=True)
        return -agent.Q.table

    return train


def mdptoolbox_hiive(problem: Problem) -> Trainer:
    from hiive.mdptoolbox.mdp import QLearning

    def train(steps: int) -> NDArray[Any]:
        constant = {"alpha": RATE, "alpha_decay": 1.0, "epsilon": EPSILON, "epsilon_decay": 1.0}
        agent = QLearning(
            _dense(problem).transpose(1, 0, 2), -problem["cost"], GAMMA, n_iter=steps, skip_check=True, **constant
        )
        agent.run()
        return -agent.Q

    return train


def _measure(make: Callable[[Problem], Trainer], problem: Problem) -> tuple[float, float] | None:
    """Updates a second, and the RMS error after ``CHECKED_STEPS``."""
    np.random.seed(0)
    random.seed(0)
    try:
        train, tables = make(problem), []
    except (ImportError, FileNotFoundError):
        return None
    rate = CHECKED_STEPS / seconds(lambda: tables.append(train(CHECKED_STEPS).copy()))
    if make in (ours, c_loop):
        rate = TIMED_STEPS / fastest(lambda: train(TIMED_STEPS))[0]
    return rate, float(np.sqrt(np.mean((tables[0] - problem["optimal"]) ** 2)))


def main() -> None:
    given = apart(problem).value
    peers = {
        "torchmemq": ours,
        "C loop": c_loop,
        "table-rl": table_rl,
        "MushroomRL": mushroom_rl,
        "mdptoolbox-hiive": mdptoolbox_hiive,
    }
    found = {name: apart(_measure, make, given) for name, make in peers.items()}
    rate, error = found["torchmemq"].value
    table = [["", "updates/s", "ours ÷ it", f"RMS error after {CHECKED_STEPS:,} steps", "equal quality", "peak GB"]]
    for name, (own, peak_gb) in found.items():
        if own is None:
            table.append([name, "not installed", "", "", "", ""])
        else:
            equal = "yes" if abs(own[1] / error - 1) < 0.1 else "no"
            table.append([name, f"{own[0]:,.0f}", f"{rate / own[0]:,.2f}", f"{own[1]:.3f}", equal, f"{peak_gb:.2f}"])
    show("Q-learning, one run and one stream, one thread", table)
