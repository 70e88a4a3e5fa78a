import itertools

import numpy as np
import pytest
import torch
from helpers import STATIONS, TINY, make_env, make_learner, run_steps, small
from reference import JointMdp, joint_cost

from torchmemq import InputError, train
from torchmemq.qlearning.oracles import handover, optimum
from torchmemq.qlearning.policies.rules import HysteresisPolicy

COSTLY = TINY | {"coupling": "cochannel", "handover_cost": 0.3}


@pytest.mark.parametrize("candidates", [None, 2])
def test_changing_station_costs_and_the_state_names_the_serving_one(candidates):
    network = {"nt": 2, "stations": STATIONS, "handover_cost": 0.5, "candidates": candidates}
    env, learner = make_learner(small("random", network))
    steps = run_steps(env, learner, 30)
    joined = [env.scene.joined(step.observation.position, step.action) for step in steps]
    for step, before, now in zip(steps[1:], joined, joined[1:], strict=False):
        extra = step.cost - env.scene.costs(step.observation.position, step.action)
        assert extra.numpy() == pytest.approx(0.5 * (before != now).numpy(), abs=1e-4)
    assert (joined[1] != joined[0]).any()


@pytest.mark.parametrize("coupling", ["aggregate", "cochannel"])
def test_dynamic_programming_agrees_with_plain_value_iteration(coupling):
    config = small(env=COSTLY | {"coupling": coupling}, gamma=0.9)
    scene, expected = make_env(config).scene, JointMdp(config, 0.3).q
    joint = torch.tensor(list(itertools.product(range(9), range(9), range(2), range(2))))
    state = (joint[:, :2] * scene.states_per_cell + joint[:, 2:])[None]
    found = handover.DynamicProgramme(scene, 0.9).q(scene.observation_of(state))
    assert found.flatten().numpy() == pytest.approx(expected.flatten(), rel=1e-7)


def test_the_hindsight_bound_is_the_best_plan_of_brute_force():
    config = small(env=COSTLY)
    path = np.array([[[0, 0], [2, 2]], [[1, 0], [2, 1]], [[1, 1], [1, 1]], [[2, 1], [0, 1]]])

    def cost(plan):
        steps = sum(
            joint_cost(config.env, config.env.stations, at * 10, action) for at, action in zip(path, plan, strict=True)
        )
        return steps + 0.3 * np.count_nonzero(np.diff(plan, axis=0))

    best = min(map(cost, itertools.product(itertools.product(range(2), repeat=2), repeat=4)))
    found = handover.hindsight_bound(make_env(config).scene.exact(), torch.tensor(path)[:, None, None])
    assert float(found) == pytest.approx(best / 4)


def test_the_cluster_bound_lies_below_the_optimum(monkeypatch):
    env = make_env(small(env={"nt": 8, "nb": 3, "coupling": "cochannel"}), streams=200)
    least = optimum.least_cost(env.scene.exact(), env.position)
    monkeypatch.setattr(optimum, "MAX_SEARCHED_AGENTS", 7)
    bound = optimum.lower_bound(env.scene.exact(), env.position)
    assert (bound <= least + 1e-9).all()
    assert 0.7 < bound.mean() / least.mean() < 1


def test_each_measure_says_what_it_is_against():
    exact = train(small("exact", COSTLY)).metrics
    assert (exact["regret"]["mean"], exact["ape"]["mean"], exact["regret"]["kind"]) == (0, 0, "exact")
    for network in ({"nt": 4, "handover_cost": 1}, {"nt": 12, "coupling": "cochannel"}):
        metrics = train(small("nearest", network)).metrics
        assert (metrics["regret"]["kind"], metrics["ape"]["mean"]) == ("bound", None)
        assert metrics["regret"]["mean"] > 0
        assert "limited to" in metrics["ape"]["reason"]
        assert 0 < metrics["rate_p5"]["mean"] < metrics["rate_mean"]["mean"]
        with pytest.raises(InputError, match=r"algo=exact: .*limited to"):
            train(small("exact", network))


def test_hysteresis_waits_for_the_margin_and_the_time_unless_coverage_is_lost():
    scene = make_env(small(env={"nt": 2, "stations": [[0, 50, 95], [100, 50, 200]]})).scene
    policy = HysteresisPolicy(scene, margin_db=6, trigger_steps=2)

    def drive(*xs):
        return [int(policy.act(scene.sense_now(torch.tensor([[[[x, 5], [0, 0]]]])))[0, 0, 0]) for x in xs]

    assert drive(4, 6, 6, 6, 7, 6, 7, 7, 3, 3) == [0, 0, 0, 0, 0, 0, 0, 1, 1, 0]
    assert drive(10) == [1]


@pytest.mark.parametrize("handover_cost", [0, 1])
def test_hysteresis_hands_over_less_than_nearest_and_equals_it_without_a_margin(handover_cost):
    def metrics(algo):
        network = {"stations": [[23.1, 27, 60], *STATIONS[1:]], "handover_cost": handover_cost}
        return train(small(algo, network, evaluation={"states": 512})).metrics

    nearest = metrics("nearest")
    assert metrics({"name": "hysteresis", "margin_db": 0, "trigger_steps": 1}) == nearest
    assert metrics("hysteresis")["handover_rate"]["mean"] < nearest["handover_rate"]["mean"] / 2


def test_waypoint_travellers_head_for_their_goal_and_gather_in_the_middle():
    env = make_env(small(env={"mobility": "waypoint"})).twin("evaluation", 2000)
    path = env.mobility.path(env.mobility.start(), 0, 30)
    assert path[..., :2].diff(dim=0).abs().sum(-1).max() == 1
    left = (path[1:, ..., 2:] - path[1:, ..., :2]).abs().sum(-1)
    assert torch.equal(left, ((path[1:, ..., 2:] - path[:-1, ..., :2]).abs().sum(-1) - 1).clamp(min=0))
    spread = path[..., :2].float().std((1, 2, 3, 4))
    assert spread[0] < 0.85 * 10**0.5
    assert float(spread[0]) == pytest.approx(float(spread[-1]), rel=0.03)
