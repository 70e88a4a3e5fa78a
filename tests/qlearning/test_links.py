"""Messages that are lost or late, and a wrong law of path loss."""

import pytest
import torch
from helpers import STATIONS, make_env, make_learner, outcome, run_steps, small

from torchmemq import Observation, train
from torchmemq.qlearning.estimation.named import estimator_over_links

pytestmark = pytest.mark.usefixtures("q_star_by_rollouts")
COCHANNEL = {"nt": 3, "stations": STATIONS, "coupling": "cochannel", "alert_db": -100}


def believed(steps, streams=1, **messages):
    """Each agent's state is the number of the step, from 1."""
    config = small(messages=messages, estimator={"name": "reported"})
    links, answers = estimator_over_links(config.estimator, config.messages, make_env(config, streams=streams)), []
    for step in range(steps):
        seen = Observation(torch.full((1, streams, 2), step + 1), torch.ones(1, streams, dtype=torch.bool))
        answers.append((links.joint_state(seen, step), links.reached))
        assert links.joint_state(seen, step).equal(answers[-1][0])
    return answers


def test_a_late_report_is_the_state_of_so_many_steps_before_and_no_order_comes_sooner():
    answers = believed(5, delay=2)
    assert [int(state[0, 0, 0]) for state, _ in answers[2:]] == [1, 2, 3]
    assert [bool(reached.all()) for _, reached in answers] == [False, False, True, True, True]


def test_the_leader_holds_the_last_report_and_orders_are_lost_apart_from_reports():
    state, reached = believed(20, streams=10_000, loss=0.3)[-1]
    assert ((20 - state).flatten().bincount()[:3] / 20_000).tolist() == pytest.approx([0.7, 0.21, 0.063], abs=0.01)
    assert reached[state < 20].float().mean() == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize("env", [COCHANNEL, COCHANNEL | {"handover_cost": 0.5}])
def test_with_every_message_lost_the_agents_train_and_score_as_without_a_leader(env, no_yardsticks):
    lost, whole = (small(env=env, messages={"loss": loss}, gamma=0) for loss in (1, 0))
    alone = small("memq", env, gamma=0, learning=lost.learning.model_dump())
    actions = [torch.stack([step.action for step in run_steps(*make_learner(own), 60)]) for own in (lost, alone, whole)]
    assert actions[0].equal(actions[1])
    assert not actions[0].equal(actions[2])
    assert train(lost).metrics["cost"]["mean"] == train(alone).metrics["cost"]["mean"]


def test_the_belief_stands_in_for_old_reports_and_is_then_nearer(no_yardsticks):
    errors = {
        name: train(small(env=COCHANNEL, messages={"loss": 0.8}, estimator={"name": name, "particles": 64})).metrics
        for name in ("bayes", "reported")
    }
    assert 0 < errors["bayes"]["position_error"]["mean"] < errors["reported"]["position_error"]["mean"]


def test_an_assumed_law_changes_what_the_leader_predicts_and_not_the_problem(no_yardsticks):
    configs = [small(env=COCHANNEL | {"assumed_exponent": own}) for own in (None, 2.5, 5)]
    true, same, wrong = map(train, configs)
    assert outcome(true) == outcome(same) != outcome(wrong)
    costs = [make_env(config).advance(torch.zeros(1, 8, 3, dtype=torch.long)).cost for config in configs]
    assert costs[0].equal(costs[2])


def test_on_one_channel_the_leader_leaves_each_tx_to_its_table(no_yardsticks):
    env, learning = COCHANNEL | {"coupling": "aggregate"}, {"min_visits": 10**6, "joint_table": "exact"}
    ours, exact = (train(small(env=env, learning=own)).metrics for own in ({}, learning))
    assert ours["joint_hit_rate"]["mean"] == 0
    assert ours["aqd"]["mean"] == pytest.approx(exact["aqd"]["mean"], rel=0.2)


@pytest.mark.parametrize(("loss", "share"), [(1.0, 0), (0.5, 0.5)])
def test_only_the_orders_that_arrive_are_counted(loss, share, no_yardsticks):
    result = train(
        small("mixed_memq", {"name": "game"}, estimator={"name": "reported"}, messages={"loss": loss}, runs=1)
    )
    # In a game of one step, an agent gets an order only if its report has arrived too.
    assert result.metrics["joint_hit_rate"]["mean"] == pytest.approx(share**2, abs=0.15 * share)
    assert any("of the agents got an order" in remark for remark in result.remarks())
