"""The joint table that generalises: its search, what it learns from, and that it pays."""

import csv
import itertools

import numpy as np
import pytest
import torch
from helpers import STATIONS, TINY, make_env, make_learner, outcome, run_steps, small
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmemq
from torchmemq import compose, configure, train
from torchmemq.core.settings import registry
from torchmemq.core.settings.migration import completed
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.leaders.radio import table as leader
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.policies.tabular import LocalPolicy
from torchmemq.runs.chunk import evaluator_for

COCHANNEL = {"nt": 4, "stations": STATIONS, "coupling": "cochannel"}
LIGHT = ("runs=1", "trainer.steps=200", "evaluation.count=1", "evaluation.aqd_states=2", "evaluation.states=512")


def random_table(seed, **env):
    """With terms that rise and fall with the bin at random, so that no bound may count on their order."""
    world = make_env(small(env=COCHANNEL | env, seed=seed))
    table, random = leader.RadioTable(world.scene.plan()), torch.Generator().manual_seed(seed)
    for terms in (table.cost, table.future_by_link, table.future_by_arss, table.handover):
        terms.copy_(torch.rand(terms.shape, generator=random))
    table.handover *= world.serving_slots > 1
    table.ready[:] = True
    return world, table


def plain_value(world, table, state, action):
    """From the positions in metres, by the law of the docs."""
    x, y, measured, *slot = world.scene.features(state).T.tolist()
    cell = [east * 11 + north for east, north in zip(x, y, strict=True)]
    station, total = [int(world.scene.station[0, here, chosen]) for here, chosen in zip(cell, action, strict=True)], 0.0
    for tx, chosen in enumerate(action):
        others = [
            other
            for other in range(len(action))
            if other != tx and (station[other] == station[tx] or world.settings.coupling == "aggregate")
        ]
        heard_mw = sum(0.1 * max(1, 10 * np.hypot(x[tx] - x[other], y[tx] - y[other])) ** -2.5 for other in others)
        level = sum(heard_mw >= 2.0**exponent for exponent in range(-22, -2))
        total += (
            table.cost[0, cell[tx], chosen, level]
            + table.future_by_link[0, cell[tx], chosen]
            + table.future_by_arss[0, measured[tx]]
        )
        total += table.handover[0] * bool(slot and slot[0][tx] != chosen)
    return float(total)


def all_values(world, table, state):
    choices = [mask.nonzero()[:, 0].tolist() for mask in world.action_mask[0, 0, state]]
    return {action: plain_value(world, table, state, action) for action in itertools.product(*choices)}


@pytest.fixture(params=["twin", "torch"])
def each_search(request):
    if request.param == "torch":
        request.getfixturevalue("torch_search")


VARIANTS = st.sampled_from([{}, {"handover_cost": 1}, {"coupling": "aggregate"}, {"candidates": 2, "nt": 5}])


@settings(max_examples=20)
@given(st.integers(0, 1000), VARIANTS)
def test_the_search_finds_the_best_joint_action_of_brute_force(each_search, seed, env):
    world, table = random_table(seed, **env)
    state = world.observe().state
    everywhere = torch.ones_like(state[..., 0], dtype=torch.bool)
    orders = table.least(state, everywhere)
    for stream, action in enumerate(orders.action[0].tolist()):
        values = all_values(world, table, state[0, stream])
        assert values[tuple(action)] == pytest.approx(min(values.values()), abs=1e-4)
        assert float(orders.terms[0, stream].sum()) == pytest.approx(values[tuple(action)], abs=1e-4)
    assert torch.allclose(table.read(state, orders.action, state[..., 0] * 0.0, everywhere), orders.terms.sum(-1))


@pytest.mark.parametrize("seed", range(3))
def test_a_local_search_ends_where_no_one_tx_can_do_better(seed, monkeypatch, each_search):
    monkeypatch.setattr(leader, "MAX_EXACT_JOINT_ACTIONS", 0)
    world, table = random_table(seed)
    state = world.observe().state
    for stream, action in enumerate(table.least(state, state[..., 0] >= 0).action[0].tolist()):
        values = all_values(world, table, state[0, stream])
        near = [value for other, value in values.items() if np.not_equal(other, action).sum() == 1]
        assert values[tuple(action)] <= min(near, default=np.inf) + 1e-4


def test_a_network_too_large_for_an_exact_search_trains_and_says_so(no_yardsticks):
    large, exact = (train(small(env=COCHANNEL | {"nt": nt}, runs=1, trainer={"steps": 20})) for nt in (45, 4))
    assert ["search is approximate" in " ".join(result.remarks()) for result in (large, exact)] == [True, False]
    assert large.rows[-1]["cost"] < large.rows[0]["cost"]


@given(st.lists(st.floats(0, 100), min_size=9, max_size=9), st.booleans())
def test_the_txs_parts_of_the_target_add_up_to_table_two(numbers, stay):
    costs, terms, local_values = torch.tensor(numbers, dtype=torch.float64).view(3, 1, 3)
    together = torch.tensor([stay])
    whole = rules.cooperation_targets(costs, together, together, local_values, terms.sum(-1), 0.9)[0]
    assert float((costs + rules.future_shares(together, terms, local_values, 0.9)).sum()) == pytest.approx(float(whole))


def test_it_learns_the_costs_that_were_reported_and_never_calls_the_formula(monkeypatch):
    """The TXs report 1, 2 or 3 by their station, and 0.25 for a handover. The network's own formula must not be asked."""
    env, learner = make_learner(
        small(env=COCHANNEL | {"handover_cost": 7}, learning={"gamma": 0}, trainer={"streams": 200})
    )
    monkeypatch.setattr(env, "_link_costs", lambda action: action * 0.0)
    for name in ("link_cost", "links", "costs", "costs_by_action"):
        monkeypatch.setattr(Scene, name, lambda *_: pytest.fail("the cost formula was read"))
    monkeypatch.setattr(env.scene, "distance_m", None)
    for step in range(60):
        transition = env.advance(learner.act(env.observe(), step))
        learner.update(transition._replace(cost=1.0 + transition.action + transition.cost / 28), step)
    assert float(learner.joint.handover) == pytest.approx(0.25, abs=1e-3)
    by_station = [
        float(learner.joint.cost[0, :, station][env.scene.valid[0, :, station]].median()) for station in range(3)
    ]
    assert by_station == pytest.approx([1, 2, 3], rel=0.02)


def leaders_tensors(learner):
    return {name: tensor.tolist() for name, tensor in learner.joint.state_dict().items()}


def test_it_learns_from_coordinated_steps_alone():
    def learned(spoil):
        env, learner = make_learner(small(env=COCHANNEL, learning={"gamma": 0, "explore_end": 1}))
        for step in range(60):
            transition = env.advance(learner.act(env.observe(), step))
            spoilt = spoil(transition.observation.coordinated)[..., None]
            learner.update(transition._replace(cost=transition.cost + 100 * spoilt), step)
        return leaders_tensors(learner)

    assert learned(lambda coordinated: coordinated & False) == learned(lambda coordinated: ~coordinated)
    assert learned(lambda coordinated: coordinated & False) != learned(lambda coordinated: coordinated)


def test_the_leader_reads_no_state_but_those_that_it_is_sent():
    """Two leaders are sent the same. The true states of the second are those of another network's paths."""
    config = small(env=COCHANNEL | {"stations": [[0, 0, 150], [90, 60, 150]]}, learning={"gamma": 0, "explore_end": 0})
    (env, honest), (_, misled), elsewhere = (
        make_learner(config),
        make_learner(config),
        make_env(small(env=COCHANNEL, seed=5)),
    )
    sent = {}
    misled.estimator.joint_state = lambda observation, step: sent[step]
    led = 0
    for step in range(60):
        now = env.observe()
        sent[step], wrong = now.state, elsewhere.observe()._replace(coordinated=now.coordinated)
        action, other = honest.act(now, step), misled.act(wrong, step)
        if step > 48:
            led += int(now.coordinated.sum())
            assert torch.equal(action[now.coordinated], other[now.coordinated])
        transition = env.advance(action)
        elsewhere.move()
        sent[step + 1], later = (
            transition.next.state,
            elsewhere.observe()._replace(coordinated=transition.next.coordinated),
        )
        honest.update(transition, step)
        misled.update(transition._replace(observation=wrong, next=later), step)
    assert led > 10
    assert leaders_tensors(misled) == leaders_tensors(honest)


@pytest.mark.parametrize("algo", ["mixed_memq", "scq"])
def test_in_training_the_txs_do_what_the_leaders_table_says(algo):
    greedy = {"explore_start": 0, "explore_end": 0, "initial_value": 0}
    env, learner = make_learner(
        small(algo, COCHANNEL | {"stations": [[0, 0, 150]] * 3}, learning=greedy | {"ties": "first"})
    )
    learner.joint.ready[:], learner.joint.cost[:, :, 2] = True, -1
    seen = env.observe()
    assert 0 < seen.coordinated.sum() < 8
    assert torch.equal(learner.act(seen, 0), 2 * seen.coordinated[..., None].expand(-1, -1, 4))


@pytest.mark.parametrize(("scenario", "most"), [("cochannel", 0.035), ("handover", 0.06)])
def test_at_the_papers_largest_size_the_leader_pays_and_only_through_its_table(scenario, most):
    config = compose(f"env={scenario}", "network=6x4", *LIGHT, "evaluation.states=256")
    env, learner = make_learner(config)
    run_steps(env, learner, 200)
    evaluator = evaluator_for(config, env)
    led, alone = (
        evaluator.measure(policy)["regret"].values for policy in (learner.policy(), LocalPolicy(learner.local))
    )
    assert led < most < 0.12 < alone


def test_central_memq_is_near_the_optimum_and_a_lower_alert_brings_the_leader_near_it_at_the_same_costs():
    central, lower = (
        train(compose("env=cochannel", "network=6x4", *LIGHT, change))
        for change in ("algo=central_memq", "env.alert_db=-50")
    )
    rules_of = {name: result.summary()["yardsticks"] for name, result in (("central", central), ("lower", lower))}
    assert central.metrics["regret"]["mean"] < 0.005
    assert lower.metrics["regret"]["mean"] < min(0.008, rules_of["lower"]["max_sinr"]["regret"]["mean"])
    assert rules_of["lower"]["optimum"]["cost"] == rules_of["central"]["optimum"]["cost"]
    assert lower.metrics["coordinated_share"]["mean"] > 0.9 > 0.7 > central.metrics["coordinated_share"]["mean"]


def test_with_a_discount_its_values_are_the_costs_to_come(no_yardsticks):
    env = TINY | {"stations": [[0, 3, 40], [20, 16, 40]], "coupling": "cochannel", "alert_db": -100, "handover_cost": 1}
    # The central future terms rest on the costs of the exploring policy, which are a little too high.
    learning = {"gamma": 0.7, "explore_end": 0.05}
    for algo, fall in (("mixed_memq", 100), ("central_memq", 20)):
        config = small(algo, env, gamma=0.7, runs=1, learning=learning, trainer={"steps": 200, "streams": 50})
        untrained, *_, trained = (row["aqd"] for row in train(config).rows)
        assert trained < untrained / fall, algo


def test_the_rule_is_max_sinr_on_true_distances_where_coordinated_and_else_the_nearest_station():
    env = COCHANNEL | {"ranging_noise_m": 0}
    world = make_env(small(env=env), streams=200)
    actions = {
        name: registry.find("algo", name)(small(name, env), world).policy()
        for name in ("leader_max_sinr", "max_sinr", "nearest")
    }
    seen = world.observe()
    ours, sinr, nearest = (policy.act(seen) for policy in actions.values())
    assert torch.equal(ours, torch.where(seen.coordinated[..., None], sinr, nearest))
    assert not torch.equal(ours, sinr)
    assert not torch.equal(ours, nearest)


def test_merged_estimates_are_the_true_states_and_the_most_confident_one_costs_regret(no_yardsticks):
    merged, reported, confident = (
        train(small(env=COCHANNEL, runs=1, estimator=estimator, evaluation={"states": 512}, trainer={"streams": 50}))
        for estimator in ({}, {"name": "reported"}, {"merge": False})
    )
    assert outcome(merged)[1] == outcome(reported)[1]
    assert merged.metrics["position_error"]["mean"] is None
    assert confident.metrics["position_error"]["mean"] > 0
    assert merged.metrics["regret"]["mean"] < confident.metrics["regret"]["mean"] / 1.5


def test_the_papers_preset_and_stored_runs_keep_the_exact_table_and_the_most_confident_estimate():
    stored = configure().to_dict()
    del stored["learning"]["joint_table"], stored["estimator"]["merge"]
    for config in (compose("experiment=paper"), configure(**completed(stored))):
        assert (config.learning.joint_table, config.estimator.merge) == ("exact", False)


@pytest.mark.parametrize(
    ("env", "table"), [({"name": "game"}, "general"), (TINY | {"coupling": "cochannel"}, "context")]
)
def test_the_table_by_contexts_takes_its_place_without_positions_or_on_request(env, table, no_yardsticks):
    result = train(small("scq", env, learning={"joint_table": table}, trainer={"steps": 16}, runs=1))
    assert result.policy().policy.kind == "context"
    assert result.metrics["joint_hit_rate"]["mean"] == 1


def test_on_real_sites_it_is_stored_and_exported_whole(tmp_path, no_yardsticks, q_star_by_rollouts):
    env = {
        "name": "sites",
        "nt": 4,
        "step_m": 50,
        "radius_m": 60,
        "coupling": "cochannel",
        "candidates": 2,
        "alert_db": -100,
    }
    result = torchmemq.run(small(env=env, runs=1, trainer={"report": False}), tmp_path)
    assert result.rows[-1]["outage_share"] > 0
    assert torchmemq.evaluate(tmp_path)["cost"] == result.metrics["cost"]
    trained = torchmemq.load_policy(tmp_path)
    assert trained.policy.kind == "led"
    rows = list(csv.DictReader(torchmemq.export_csv(trained, tmp_path / "policy.csv")[1].read_text().splitlines()))
    table = trained.policy.joint
    assert [float(row["value"]) for row in rows] == (table.cost + table.future_by_link[..., None])[
        table.plan.valid
    ].flatten().tolist()
    assert [row["from_dbm"] for row in rows[:3]] == ["", "-66.23", "-63.22"]
