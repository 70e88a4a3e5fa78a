"""Calls in the form of release 0.1, to the functions whose arguments have changed. This file passes on that release too."""

import numpy as np
import pytest
import torch
from torchmemq.algos.afterstates import AfterstateValues
from torchmemq.algos.base import tuned_for
from torchmemq.algos.digital_cousins import Memq, buffer_units, cousin_orders, local_memq, local_memq_bytes, pooled
from torchmemq.algos.schedules import Schedules
from torchmemq.algos.sparse_cooperation import joint_table_bytes
from torchmemq.evaluation.choose import evaluator_for
from torchmemq.evaluation.finite import FiniteEvaluator
from torchmemq.evaluation.game import GameEvaluator
from torchmemq.evaluation.network import NetworkEvaluator
from torchmemq.evaluation.paths import PathEvaluator
from torchmemq.evaluation.q_difference import QDifference
from torchmemq.evaluation.rollouts import RolloutEvaluator
from torchmemq.kernels.fused.mdp import q_learning
from torchmemq.kernels.fused.search import scan
from torchmemq.registry import find
from torchmemq.resources import computing
from torchmemq.study.claims import Finding, claims_table
from torchmemq.tables.joint import JointTable
from torchmemq.tables.ptt import EstimatedPTT

from torchmemq import Batch, DenseTable, LocalPolicy, configure

NETWORK = {"nt": 2, "size_m": 20, "stations": [[0, 3, 25], [20, 16, 22]]}
BATCH = Batch(0, (0,), 4)


def set_up(env, algo="memq"):
    evaluation = {"states": 32, "aqd_states": 4, "rollouts": 2, "episodes": 3}
    config = configure(algo, env, gamma=0.5, trainer={"steps": 10, "streams": 4}, evaluation=evaluation)
    env = find("env", config.env.name)(config.env, BATCH)
    return config, env, LocalPolicy(DenseTable(env.action_mask, env.spaces.agents, counted=False))


def scores(evaluator, policy):
    return {name: own.values.tolist() for name, own in evaluator.measure(policy).items() if own.values is not None}


def test_the_parts_of_memq_take_the_whole_config():
    config, env, _ = set_up(NETWORK)
    spaces = env.spaces
    assert Schedules(config=config, device=BATCH.device).horizon == 10
    assert (pooled(config, spaces), buffer_units(config, spaces)) == (True, 32)
    assert (local_memq_bytes(config, spaces), joint_table_bytes(config, spaces)) == (28400, 5040)
    by_hand = Memq(
        config,
        BATCH,
        EstimatedPTT(BATCH, 2, spaces.states, common=True),
        lambda counted: DenseTable(env.action_mask, 2, counted=counted),
        cousin_orders(config, BATCH, 2),
        lambda steps: 8 * steps,
    )
    ready = local_memq(config, env)
    step = env.advance(ready.ensemble.least(env.observe().state)[1])
    with computing(config):
        assert not torch.is_grad_enabled()
        for memq in (by_hand, ready):
            memq.learn(step.observation.state, step.action, step.cost, step.next_state, 0)
    assert ready.ensemble.values.any()
    assert torch.equal(ready.ensemble.values, by_hand.ensemble.values)
    assert ready.measures() == {}
    values = AfterstateValues(config, BATCH, *env.choices, handover=False)
    values.fill(torch.tensor([6.0]))
    assert values.ahead().unique().tolist() == [3.0]


@pytest.mark.parametrize(("kind", "more"), [(NetworkEvaluator, {}), (PathEvaluator, {"handover_cost": 0.5})])
def test_a_networks_evaluator_takes_the_whole_config(kind, more):
    config, env, policy = set_up(NETWORK | more)
    evaluator = kind(config, env, lambda env: None)
    expected = scores(evaluator_for(config, env), policy)
    assert scores(evaluator, policy) == expected
    if kind is NetworkEvaluator:
        assert scores(QDifference(config, env, evaluator.sample.observation), policy)["aqd"] == expected["aqd"]


def test_the_other_evaluators_take_a_model_a_number_of_episodes_or_nothing():
    config, env, policy = set_up({"name": "mdp", "states": 6})
    exact = FiniteEvaluator(env, env.model(), 0.5)
    assert scores(exact, policy) == scores(evaluator_for(config, env), policy)
    assert scores(RolloutEvaluator(env, 3), policy).keys() == {"cost"}
    assert scores(RolloutEvaluator(env, 3, exact), policy).items() > scores(exact, policy).items()
    config, env, policy = set_up({"name": "game"}, "iq")
    assert scores(GameEvaluator(env), policy) == scores(evaluator_for(config, env), policy)


def test_a_joint_table_finds_the_agents_own_best():
    table, where = JointTable(1, 2, 3, 2, 1, BATCH.device), torch.ones(1, 1, dtype=torch.bool)
    state, high = torch.zeros(1, 1, 2, dtype=torch.long), torch.full((1, 1), 9.0)
    table.update(state, state, high, high, where, torch.ones(1))
    value, action = table.least(state[0, :, 0], table.trusted(state, where)[0], torch.tensor([[[3.0, 1], [2, 4]]]))
    assert (value.tolist(), action.tolist()) == ([3.0], [[1, 0]])


def test_tuned_points_have_no_discount_and_claims_two_settings():
    assert tuned_for(cochannel=(0.5, 0.6, 0.1)) == {"cochannel": {"rate": 0.5, "rate_power": 0.6, "explore_end": 0.1}}
    assert claims_table({"x": Finding("a", True)}, {"x": Finding("b", True)})[1] == ["x", "a", "b", "holds"]


def test_the_kernels_that_have_more_arguments_now():
    cost, either = np.array([[[[3.0], [1.0]]]]), np.array([[[0, 1]]])
    found = np.zeros((1, 1), int)
    least, count = scan(cost, either, either >= 0, np.array([2.0]), found, np.array([0, 1]), np.zeros((1, 0)))
    assert (least.tolist(), count.tolist(), found.tolist()) == ([1], [1], [[1]])
    # One state and one action, which costs 2 and leads back.
    key, q, visits = np.zeros(1, int), np.zeros((1, 1, 1, 1), np.float32), np.zeros((1, 1, 1, 1), np.int32)
    world = np.zeros((1, 1, 1), int), np.arange(3), np.array([1, 2]) << 24, np.zeros(2, int), np.full(1, 2, np.float32)
    q_learning(*world, 10, key, key, q, visits, q == 0, np.ones(1, np.float32), 1.0, 0.5, (0.0, 1.0, 0.0), key, 0, 3)
    assert (q.item(), visits.item()) == (3.5, 3)
