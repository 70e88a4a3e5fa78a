import itertools

import numpy as np
import pytest
import torch
from helpers import STATIONS, make_learner, run_steps, schedules_of, small
from hypothesis import given
from hypothesis import strategies as st

from torchmemq import compose, train
from torchmemq.core.compute.batch import Batch
from torchmemq.qlearning.envs.wireless import scene
from torchmemq.qlearning.kernels import GROUPS
from torchmemq.qlearning.memq.afterstates import AfterstateValues
from torchmemq.qlearning.tables.cost_terms import CostTerms

LIGHT = ("runs=2", "evaluation.count=1", "evaluation.aqd_states=2", "evaluation.states=1024")


def random_terms(seed, agents):
    random = np.random.default_rng(seed)
    local = np.where(random.random((agents, 3)) < [0, 0.3, 0.3], np.inf, random.random((agents, 3))).astype("f")
    station = np.array([random.permutation(4)[:3] for _ in range(agents)])
    neighbour = np.array([random.permutation([j for j in range(agents) if j != i])[:2] for i in range(agents)])
    neighbour[random.random(neighbour.shape) < 0.4] = -1
    pair = random.random(neighbour.shape).astype("f")

    def total(action):
        joined = station[range(agents), action]
        shared = (joined[neighbour] == joined[:, None]) & (neighbour >= 0)
        return local[range(agents), action].sum(dtype=float) + (pair * shared).sum(dtype=float)

    def minimised(exact_size):
        parts = (torch.tensor(part)[None] for part in (local, station, neighbour, pair))
        return [found[0].tolist() for found in GROUPS.minimise(*parts, exact_size)]

    return total, minimised, neighbour


@given(st.integers(0, 10**6))
def test_small_groups_are_solved_exactly_under_their_first_member(seed):
    total, minimised, neighbour = random_terms(seed, 5)
    action, leader = minimised(8)
    assert total(action) == pytest.approx(min(map(total, itertools.product(range(3), repeat=5))))
    linked = np.eye(5) + [[j in neighbour[i] or i in neighbour[j] for j in range(5)] for i in range(5)]
    assert leader == (np.linalg.matrix_power(linked, 5) > 0).argmax(-1).tolist()


@given(st.integers(0, 10**6))
def test_local_search_ends_where_no_single_move_helps(seed):
    total, minimised, _ = random_terms(seed, 12)
    action = minimised(1)[0]
    for agent, other in itertools.product(range(12), range(3)):
        assert total([*action[:agent], other, *action[agent + 1 :]]) >= total(action) - 1e-6


def test_cost_terms_are_the_weighted_least_squares_fit():
    random, terms = np.random.default_rng(0), CostTerms(1, entries=5, features=3)
    entry, feature = random.integers(0, 4, 200), random.integers(-1, 3, (200, 2))
    cost, weight = random.random(200).astype("f"), random.random(200).astype("f")
    terms.record(*(torch.tensor(part)[None] for part in (entry, feature, cost, weight)))
    design = np.column_stack([np.eye(4)[entry], (feature[..., None] == [0, 2]).sum(1)])
    expected = np.linalg.lstsq(design * weight[:, None] ** 0.5, cost * weight**0.5)[0]
    local, shared = terms.solve(torch.tensor([[False, True, False]]))
    assert [*local[0, :4], *shared[0]] == pytest.approx([*expected[:5], 0, expected[5]], abs=1e-5)


def test_afterstate_values_solve_the_one_transmitter_problem():
    config = small(gamma=0.8, trainer={"steps": 200}, cousins={"tau": 1e-6})
    station, cost = torch.arange(2).expand(1, 3, 2), torch.tensor([[[1.0, 2.0], [1.5, 1.4], [3.0, 1.0]]])
    values = AfterstateValues(config.cousins, 0.8, schedules_of(config), Batch(), station, station >= 0, handover=True)
    values.record(torch.tensor([[[0, 0, 1, 1, 2, 2]]]), torch.tensor([[[0, 1, 0, 2, 1, 2]]]))
    moves, after = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1]]) / 2, np.zeros((3, 2))
    for step in range(200):
        values.sweep(cost, torch.tensor([0.7]), step)
        after = moves @ ((cost[0].numpy() + 0.8 * after)[:, None] + 0.7 * (1 - np.eye(2))).min(-1)
    assert values.ahead()[0].numpy() == pytest.approx(0.8 * after, abs=1e-3)


@pytest.mark.parametrize(
    ("overrides", "measure"),
    [
        (["env=cochannel", "network=6x4"], "regret"),
        (["network=6x4", "trainer.streams=50"], "ape"),
        (["env=handover", "env.nt=2", f"env.stations={STATIONS}"], "regret"),
    ],
)
def test_it_comes_within_two_percent(overrides, measure, no_yardsticks, q_star_by_rollouts):
    found = train(compose("algo=factored_memq", *overrides, *LIGHT)).metrics[measure]
    assert found["kind"] == "exact"
    assert found["mean"] <= 0.02


def test_its_values_are_the_discounted_costs_to_come():
    env = {"nt": 2, "size_m": 20, "stations": [[0, 3, 40], [20, 16, 40]], "coupling": "cochannel", "handover_cost": 1}
    config = small("factored_memq", env, learning={"gamma": 0.95}, trainer={"steps": 400, "streams": 50})
    untrained, *_, trained = (row["aqd"] for row in train(config).rows if row["run"] == 0)
    assert trained < untrained / 50


def test_it_learns_the_price_of_a_handover_and_never_calls_the_cost_formula(monkeypatch):
    config = small("factored_memq", {"nt": 2, "coupling": "cochannel", "handover_cost": 0.7}, trainer={"steps": 200})
    calls, formula = [], scene.paper_cost
    monkeypatch.setattr(scene, "paper_cost", lambda *arguments: calls.append(1) or formula(*arguments))
    env, learner = make_learner(config)
    run_steps(env, learner, 200)
    assert len(calls) == 200
    assert float(learner.handover) == pytest.approx(0.7, abs=0.03)


def test_memory_is_constant_and_messages_are_linear_in_the_transmitters():
    sizes = []
    for nt in (10, 40):
        env, learner = make_learner(
            small({"name": "factored_memq", "neighbours": 3}, {"nt": nt, "nb": 4, "coupling": "cochannel"})
        )
        run_steps(env, learner, 20)
        sizes.append(sum(tensor.numel() for tensor in learner.policy().export(0).values()))
        assert (2 * 3 + 3) * nt / 2 < float(learner.measures()["messages_per_step"]) <= (2 * 3 + 2 * 4 + 1) * (nt - 1)
    assert sizes[0] == sizes[1]
