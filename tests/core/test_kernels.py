"""How kernels are cached and dealt to threads, and that blocks of steps equal the loop."""

import os
import shutil
from concurrent.futures import Future
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import toy_envs  # noqa: F401 - registers Corridor-v0
from helpers import ROOT, TINY, command, make_learner, outcome, run_steps, small

from torchmemq import train
from torchmemq.core.kernels import threads
from torchmemq.core.kernels.fused import draws, jit
from torchmemq.qlearning.kernels.fused import radio

DRAW = """
import torchmemq
from torchmemq.core.kernels.fused import draws
print(float(torchmemq.Batch().generator("").uniform(0, 1)), sum(draws.uniform.kernel.stats.cache_hits.values()))
"""
FORKING = """
import multiprocessing, gymnasium, torch, torchmemq
from torchmemq.core.kernels import threads
threads.WORTH_A_THREAD = 1

def work(seed):
    torch.ones(10**6).exp().sum()
    trainer = {"steps": 4, "streams": 4, "threads": 2}
    config = torchmemq.configure("iq", trainer=trainer, evaluation={"count": 1, "states": 8, "aqd_states": 2})
    return torchmemq.train(config).metrics["cost"]["mean"]

before = work(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map(work, [0]) == [before]
copies = gymnasium.vector.AsyncVectorEnv([torchmemq.NetworkEnv] * 2, context="fork")
copies.reset(seed=0)
assert (copies.step(copies.action_space.sample())[1] < 0).all()
copies.close()
"""


def test_a_process_can_fork_after_training(tmp_path):
    done = command("-c", FORKING, cwd=tmp_path, env=os.environ | {"OMP_NUM_THREADS": "2"}, timeout=200)
    assert done.returncode == 0, done.stderr


def test_the_cache_follows_shared_helpers_and_may_be_missing(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def draw(**variables):
        done = command("-c", DRAW, cwd=tmp_path, env=os.environ | variables)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    shutil.copytree(ROOT / "torchmemq", tmp_path / "torchmemq", ignore=shutil.ignore_patterns("*.nb?"))
    first, helper = draw(), tmp_path / "torchmemq/core/kernels/draws.py"
    assert draw() == [first[0], "1"]
    helper.write_text(helper.read_text().replace("0xBF58476D", "0xAF58476D"))
    assert draw()[0] != first[0]
    # A file stands where each folder for the cache would be.
    shutil.rmtree(cache := tmp_path / "torchmemq/core/kernels/fused/__pycache__")
    cache.touch()
    assert draw(HOME=str(cache), XDG_CACHE_HOME=str(cache))[1] == "0"


def test_a_cached_kernel_for_other_types_is_passed_over(tmp_path, monkeypatch):
    def first(values):
        return values[0]

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled = jit.kernel(first)
    assert [compiled(np.ones(1, kind)) for kind in (np.int64, np.float64)] == [1, 1]
    whole, real = sorted(tmp_path.rglob("*.nbc"))
    whole.write_bytes(real.read_bytes())
    assert jit.kernel(first)(np.full(1, 7)) == 7


def test_no_thread_waits_for_one_that_has_not_woken(monkeypatch):
    monkeypatch.setattr(threads, "_pool", lambda: SimpleNamespace(submit=lambda work: Future()))
    monkeypatch.setattr(Future, "result", lambda self: pytest.fail("it waited"))
    with threads.threads(3):
        assert threads.dealt(0, work=lambda rows: 10**9)(np.negative)(np.arange(7)).tolist() == [-n for n in range(7)]


@pytest.mark.parametrize(
    ("algo", "env"),
    [
        ("mixed_memq", TINY | {"coupling": "cochannel"}),
        ("factored_memq", TINY | {"coupling": "cochannel"}),
        ("memq", {"name": "mdp", "states": 9}),
    ],
)
def test_results_do_not_depend_on_how_rows_are_dealt(algo, env, monkeypatch):
    monkeypatch.setattr(threads, "WORTH_A_THREAD", 1)
    one, three = (outcome(train(small(algo, env, runs=4, trainer={"threads": own}))) for own in (1, 3))
    assert one == three


@pytest.mark.parametrize("streams", [1, 5])
@pytest.mark.parametrize(
    ("algo", "env", "settings"),
    [
        ("iq", {"name": "gym", "id": "FrozenLake-v1"}, {}),
        ("hysteretic", {"name": "gym", "id": "Corridor-v0"}, {"learning": {"ties": "first"}}),
        ("memq", {"name": "gym", "id": "FrozenLake-v1"}, {}),
        ("memq", {"name": "gym", "id": "Corridor-v0"}, {"cousins": {"backup": "sampled"}}),
        ("memq", {"name": "mdp", "states": 500, "episode_steps": 9}, {}),
        ("memq", {"name": "mdp", "states": 300}, {"cousins": {"updates": 30, "replay": 7}}),
        ("memq", {"name": "mdp", "states": 9}, {"cousins": {"backup": "sampled"}}),
    ],
)
def test_a_block_of_steps_equals_the_loop(algo, env, settings, streams):
    config = small(algo, env, trainer={"streams": streams, "steps": 700}, **settings)
    (world, learner), (other_world, other) = make_learner(config, runs=2), make_learner(config, runs=2)
    run_steps(world, learner, 700)
    run_steps(other_world, other, 40)
    assert other.train_fused(other_world, 40, 333)
    assert other.train_fused(other_world, 333, 700)
    # The PTT has the same counts, which the tables show, in arrays that may have more room.
    for looped, blocked in ((learner, other), (world, other_world)):
        assert {name: own.tolist() for name, own in looped.state_dict().items() if "ptt" not in name} == {
            name: own.tolist() for name, own in blocked.state_dict().items() if "ptt" not in name
        }


def test_a_twin_takes_its_arguments_by_name_too():
    position, gain = np.array([[[[0, 0], [0, 1]]]]), np.array([[9.0, 2.0]])
    assert radio.interference(position, channel=np.zeros((1, 1, 2), int), gain_mw=gain).tolist() == [[[2, 2]]]
    assert draws.uniform(np.ones(1, int), count=3, steps=2, first_step=0).shape == (2, 1, 3)
