"""The leader acts on what it is sent, its decisions are carried out, and they are scored as they would run."""

import pytest
import torch
from helpers import TINY, as_in_the_paper, make_learner, run_steps

from torchmemq import compose, train
from torchmemq.core.compute.batch import Batch
from torchmemq.qlearning.envs.base import Observation, Transition
from torchmemq.qlearning.kernels import particles
from torchmemq.qlearning.leaders.exact.table import JointTable
from torchmemq.runs.chunk import Chunk

EVERYWHERE = {"nt": 2, "size_m": 20, "stations": [[0, 3, 40], [20, 16, 40]], "coupling": "cochannel"}
GREEDY = {"explore_start": 0, "explore_end": 0, "initial_value": 10, "min_visits": 1, "rate": 1, "rate_power": 0}


def table_of(*entries):
    state, action, value = map(torch.tensor, zip(*entries, strict=True))
    return JointTable.restore(state, action, value, states=90, actions=2)


def test_the_transmitters_do_what_the_leader_finds_best_for_the_estimated_state():
    _, learner = make_learner(
        as_in_the_paper(env=EVERYWHERE, learning=GREEDY | {"ties": "first"}, trainer={"streams": 1})
    )
    learner.joint = table_of(([5, 15], [1, 0], 1.0), ([5, 25], [0, 1], 1.0))
    learner.estimator.joint_state = lambda observation, step: torch.tensor([[[5, 25]]])
    true = torch.tensor([[[5, 15]]])
    assert learner.act(Observation(true, torch.tensor([[True]])), 0).tolist() == [[[0, 1]]]
    assert learner.act(Observation(true, torch.tensor([[False]])), 0).tolist() == [[[0, 0]]]


def test_the_leader_takes_the_estimate_with_the_least_doubt(each_backend):
    own = torch.tensor([[[[0, 0], [1, 1], [2, 2]]]])
    others = torch.arange(10, 22).view(1, 1, 3, 2, 2)
    position, sender = particles.most_confident(others, torch.tensor([[[5, 2, 9]]]), own)
    assert position[0, 0].tolist() == [[14, 15], [1, 1], [16, 17]]
    assert sender[0, 0].tolist() == [False, True, False]


def test_the_estimator_hands_the_leader_its_most_certain_belief():
    env, learner = make_learner(as_in_the_paper(env={"nt": 3}))
    beliefs, step = [], learner.estimator.filter.step
    learner.estimator.filter.step = lambda *arguments: beliefs.append(step(*arguments)) or beliefs[-1]
    run_steps(env, learner, 5)
    for stream, doubts in enumerate(beliefs[-1].doubt[0].tolist()):
        sender = doubts.index(min(doubts))
        expected = beliefs[-1].position[0, stream, sender].tolist()
        expected.insert(sender, env.position[0, stream, sender].tolist())
        assert learner.estimator.position[0, stream].tolist() == expected


@pytest.mark.parametrize("handover_cost", [0, 0.5])
def test_a_policy_is_scored_on_the_leaders_estimates(handover_cost):
    """The estimates are made to be one state, the only one for which the leader has an order: share station 0."""
    chunk = Chunk(
        as_in_the_paper(env=EVERYWHERE | {"threshold_db": -59, "handover_cost": handover_cost}), Batch(streams=8)
    )
    evaluator, learner, slots = chunk.evaluator, chunk.learner, chunk.env.serving_slots
    learner.local.values[0, 0, :, 1] = learner.local.values[0, 1, :, 0] = 1
    state = torch.cartesian_prod(torch.arange(slots), torch.arange(slots))
    learner.joint = JointTable.restore(state, state * 0, -torch.ones(len(state)), 90 * slots, 2)
    if handover_cost:
        evaluator._steps = [step._replace(estimate=step.estimate * 0) for step in evaluator._steps]
    else:
        evaluator.sample = evaluator.sample._replace(estimate=evaluator.sample.estimate * 0)
    field = {name: float(own.values) for name, own in evaluator.measure(learner.policy()).items()}
    learner.local.values[0, 1, :, 1] = 2
    learner.joint = JointTable(1, 2, 90 * slots, 2, 1, torch.device("cpu"))
    sharing = {name: float(own.values) for name, own in evaluator.measure(learner.policy()).items()}
    for name in ("ape", "regret", "online_regret", "cost"):
        assert field[name] == sharing[name], name
    assert (field["joint_hit_rate"], sharing["joint_hit_rate"]) == (1, 0)
    assert field["true_state_regret"] < field["regret"] / 2


def test_scq_takes_its_share_of_the_joint_value_when_the_agents_meet():
    _, learner = make_learner(as_in_the_paper("scq", EVERYWHERE, gamma=0.5, learning=GREEDY, trainer={"streams": 1}))
    learner.joint = table_of(([5, 15], [1, 0], 8.0))
    apart = Observation(torch.tensor([[[0, 80]]]), torch.tensor([[False]]))
    together = Observation(torch.tensor([[[5, 15]]]), torch.tensor([[True]]))
    action = learner.act(apart, 0)
    learner.update(Transition(apart, action, torch.tensor([[[1.0, 3.0]]]), together), 0)
    assert learner.local.read(apart.state, action).flatten().tolist() == [1 + 0.5 * 8 / 2, 3 + 0.5 * 8 / 2]


def test_the_ensemble_keeps_the_product_of_the_us_since_it_was_last_refreshed():
    cousins = {"orders": [], "ensemble_scale": 20, "replay": 0}
    config = as_in_the_paper(
        "memq", TINY | {"step_m": 1}, cousins=cousins, learning=GREEDY, trainer={"streams": 1, "steps": 99}
    )
    _, learner = make_learner(config)
    learner.start(torch.full((1, 2), 10.0))
    memq, state = learner.memq, torch.zeros(1, 1, 2, dtype=torch.long)
    memq._pairs_at_most = lambda steps: 4 * 257
    for step in range(20, 24):
        memq.learn(state, state, torch.full((1, 1, 2), 2.0), state - 1, step)
    kept = float((1 - torch.exp(-torch.arange(20, 24) / 20)).prod())
    assert float(memq.ensemble.values[0, 0, 0, 0]) == pytest.approx(10 * kept + 2 * (1 - kept))


def test_a_leader_with_estimated_states_pays_in_the_coordination_preset():
    light = "experiment=coordination runs=1 evaluation.count=1 evaluation.aqd_states=2"
    led, alone = (train(compose(*light.split(), f"algo={algo}")).metrics for algo in ("mixed_memq", "memq"))
    assert led["regret"]["mean"] < alone["regret"]["mean"] / 4
    assert led["joint_hit_rate"]["mean"] > 0.95
