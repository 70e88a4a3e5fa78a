import pytest
import torch
from helpers import AS_IN_THE_PAPER, BY_EVIDENCE, STEPPED, TINY, make_learner, outcome, run_steps, small

from torchmemq import configure, train
from torchmemq.core.kernels.draws import random_bits
from torchmemq.core.settings.base import merged
from torchmemq.runs.experiment import runs_per_chunk

CROWDED = TINY | {"nt": 3, "coupling": "cochannel", "threshold_db": -38}

with_each_local_learner = pytest.mark.parametrize(
    ("algo", "parts"),
    [(algo, {}) for algo in STEPPED]
    + [("memq", BY_EVIDENCE), ("mixed_memq", BY_EVIDENCE), ("mixed_memq", AS_IN_THE_PAPER)],
    ids=[*STEPPED, "memq-evidence", "mixed_memq-evidence", "mixed_memq-paper"],
)


@with_each_local_learner
def test_no_masked_action_is_ever_taken_and_no_infinity_is_stored(algo, parts):
    settings = merged(parts, {"learning": {"min_visits": 1, "explore_end": 0.1}})
    env, learner = make_learner(small(algo, CROWDED, **settings), runs=2)
    assert not env.action_mask.all()
    for transition in run_steps(env, learner, 60):
        env.check_actions(transition.observation.state, transition.action)
        env.check_actions(transition.next.state, learner.policy().act(transition.next))
    assert all(tensor.isfinite().all() for tensor in learner.state_dict().values())


@with_each_local_learner
def test_equal_seeds_give_equal_results_on_both_backends_and_in_chunks(algo, parts, no_yardsticks):
    def result(seed=0, **trainer):
        settings = merged(parts, {"learning": {"min_visits": 2}})
        config = small(algo, CROWDED, seed=seed, runs=3, trainer={"steps": 8 if parts else 24, **trainer}, **settings)
        return runs_per_chunk(config, torch.device("cpu")), outcome(train(config))

    together, expected = result()
    assert together == 3
    assert result(threads=2) == (3, expected)
    assert result(backend="torch") == (3, expected)
    assert result(memory_gb=1e-9) == (1, expected)
    assert result(seed=1) != (3, expected)


def test_one_seed_gives_every_algorithm_the_same_layouts_and_paths():
    paths = []
    for algo in ("random", "mixed_memq"):
        env, learner = make_learner(small(algo, {"nt": 3}), runs=2)
        paths.append((env.scene.stations.tolist(), [step.next.state.tolist() for step in run_steps(env, learner, 30)]))
    assert paths[0] == paths[1]
    assert paths[0][0][0] != paths[0][0][1]


def test_the_generator_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [word % 2**64 for word in random_bits(torch.tensor([1234567]), 0, 4)[0, 1:].tolist()] == published


def test_mixed_memq_learns_the_papers_network():
    config = configure(
        runs=2, trainer={"steps": 800}, evaluation={"count": 8}, env={"nt": 4}, estimator={"particles": 8}
    )
    rows = [row for row in train(config).rows if row["run"] == 0]
    assert rows[-1]["agent_ape"] < min(0.08, rows[-4]["agent_ape"])
    assert rows[-1]["aqd"] < rows[-4]["aqd"] < rows[0]["aqd"]
