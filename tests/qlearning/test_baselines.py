import numpy as np
import pytest
import torch
from helpers import column, make_learner, run_steps, small

from torchmemq import compose, configure, train
from torchmemq.core.compute.batch import Batch
from torchmemq.qlearning.algos.psaq import ask_probability, sharer_confidence
from torchmemq.qlearning.envs.base import Observation, Transition
from torchmemq.qlearning.memq.coverage import coverage_coefficients
from torchmemq.qlearning.tables.ptt import EstimatedPTT

CONSTANT = {"rate": 0.5, "rate_power": 0, "initial_value": 10}


@pytest.mark.parametrize(
    ("game", "algo", "low", "high"),
    [
        ("climbing", "hysteretic", 0.97, 1),
        ("climbing", "iq", 0.07, 0.15),
        ("penalty", "hysteretic", 0.97, 1),
        ("penalty", "iq", 0.56, 0.68),
    ],
)
def test_the_matrix_games_end_at_the_optimum_as_often_as_published(game, algo, low, high, no_yardsticks):
    result = train(compose(f"env={game}", f"algo={algo}", "runs=1000", "evaluation.count=1", "evaluation.aqd_states=2"))
    assert low <= 1 - result.metrics["ape"]["mean"] <= high


@pytest.mark.parametrize(
    ("algo", "expected"), [({"name": "iq"}, [8, 12]), ({"name": "hysteretic", "beta_over_alpha": 0.25}, [8, 10.5])]
)
def test_one_update_worked_out_by_hand(algo, expected):
    env, learner = make_learner(small(algo, gamma=0.5, learning=CONSTANT, trainer={"streams": 1}))
    now = env.observe()
    action = learner.act(now, 0)
    learner.update(Transition(now, action, torch.tensor([[[1.0, 9.0]]]), now), 0)
    assert learner.table.read(now.state, action).flatten().tolist() == expected


def test_psaq_formulas():
    assert ask_probability(torch.tensor([0, 4]), 0.2).tolist() == pytest.approx([1, 1 / 1.44])
    values, valid = torch.tensor([2.0, 5.0, 99.0]), torch.tensor([True, True, False])
    assert float(sharer_confidence(values, valid, torch.tensor(8))) == 6


def test_a_psaq_asker_takes_the_most_confident_answer_while_budgets_last():
    env = {"nt": 3, "size_m": 20, "stations": [[0, 0, 40], [20, 20, 40]]}
    algo = {"name": "psaq", "ask_budget": 5, "give_budget": 1}
    _, learner = make_learner(small(algo, env, learning=CONSTANT | {"explore_end": 1}, trainer={"streams": 2}))
    learner.start(torch.full((1, 3), 10.0))
    table = learner.table
    table.values[0, 1:, 7:9], table.visits[0, 1:, 7:9] = (
        torch.tensor([[[1.0, 4.0]], [[6.0, 3.0]]]),
        column(4, 40)[0, ..., None].int(),
    )
    action = learner.choose(Observation(torch.tensor([[[7, 0, 0], [8, 0, 0]]]), torch.tensor([[False, False]])), 1)
    assert table.values[0, 0, 7:9].tolist() == [[10, 3], [10, 10]]
    assert action[0, 0, 0] == 1
    assert (learner.asks_left.tolist(), learner.gives_left.tolist()) == ([[4, 5, 5]], [[1, 0, 0]])


@pytest.mark.parametrize("algo", ["central_memq", "scq", "iq"])
def test_joint_learners_reach_the_exact_optimum_where_independent_ones_cannot(algo, no_yardsticks):
    env = {"nt": 2, "size_m": 20, "stations": [[0, 3, 40], [20, 16, 40]], "coupling": "cochannel", "threshold_db": -59}
    settings = {"gamma": 0.5, "runs": 1, "trainer": {"steps": 1000}, "evaluation": {"count": 1}}
    settings["learning"] = {"rate": 1, "rate_power": 0.8, "explore_end": 1, "min_visits": 1, "joint_table": "exact"}
    metrics = train(configure(algo, env, **settings)).metrics
    ape, aqd = metrics["ape"]["mean"], metrics["aqd"]["mean"]
    assert ape > 0.1 if algo == "iq" else (ape == 0 and aqd < 0.01)


def test_coverage_coefficients_follow_their_formula(each_backend):
    random, ptt = np.random.default_rng(0), EstimatedPTT(Batch(), 1, 4)
    state, action = random.integers(0, 4, 300), random.integers(0, 2, 300)
    next_state = np.minimum(3, state + action * random.integers(0, 2, 300)) * (random.random(300) < 0.8)
    ptt.record(*(column(*part.tolist()) for part in (state, action, np.zeros(300), next_state)))
    counts = np.zeros((2, 4, 4))
    np.add.at(counts, (action, state, next_state), 1)
    matrices = counts / counts.sum(-1, keepdims=True)
    occupancy = 0.1 * np.bincount(state) / 300 @ np.linalg.inv(np.eye(4) - 0.9 * matrices[1])
    landed = [np.linalg.matrix_power(matrices, order).mean((0, 1)) for order in (2, 5)]
    expected = [(occupancy**2 / (0.99 * mu + 0.01 * occupancy)).sum() for mu in landed]
    assert coverage_coefficients(ptt, ptt.seen().action == 1, 0.9, [2, 5]).flatten().tolist() == pytest.approx(
        expected, rel=2e-3
    )


@pytest.mark.parametrize("algo", ["mixed_memq", "central_memq"])
def test_cousins_are_chosen_when_the_pilot_ends(algo):
    cousins = {"orders": [2, 3], "choose_from": [4, 6, 9], "pilot_share": 0.5}
    env, learner = make_learner(small(algo, cousins=cousins, learning={"joint_table": "exact"}))
    run_steps(env, learner, 30)
    for own in learner.memq.orders[0].tolist():
        assert own[0] == 1
        assert len({4, 6, 9} & set(own[1:])) == 2
