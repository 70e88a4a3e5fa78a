import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from helpers import TINY, as_in_the_paper, make_learner, run_steps, schedules_of
from plain_loop import PlainLoop
from torchmemq.coordination.leader import decide

from torchmemq import configure
from torchmemq.core.compute.batch import Batch
from torchmemq.qlearning.leaders.exact.table import JointTable
from torchmemq.qlearning.memq.ensemble import EnsembleMemq
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.ptt import EstimatedPTT


@pytest.mark.parametrize("estimator", ["reported", "bayes"])
def test_the_batched_learner_equals_a_plain_loop_fed_the_same_samples(each_backend, estimator):
    config = as_in_the_paper(
        env=TINY | {"coupling": "cochannel", "threshold_db": -38, "arss_bins": 3},
        gamma=0.9,
        trainer={"streams": 3, "steps": 150},
        estimator={"name": estimator},
        learning={"rate": 0.3, "rate_power": 0, "initial_value": 0, "min_visits": 2},
        cousins={"backup": "sampled", "updates": 1, "replay": 0, "tau": 2, "tau_scale": "never", "ensemble_scale": 100},
    )
    env, learner = make_learner(config, runs=2)
    loops = [PlainLoop(mask[0].tolist(), 2, 0.9, 0.3, 2, 2) for mask in env.action_mask]
    walks, walk, kinds = [], learner.memq.ptt.walk, set()
    learner.memq.ptt.walk = lambda state, action, *rest: (
        walks.append((state, action, walk(state, action, *rest))) or walks[-1][2]
    )
    for step in range(150):
        estimate = learner.estimator.joint_state(env.observe(), step)
        now, action, cost, after, *_ = transition = env.advance(learner.act(env.observe(), step))
        learner.update(transition, step)
        next_estimate = learner.estimator.joint_state(after, step + 1)
        parts = now.state, estimate, now.coordinated, action, cost, after.state, next_estimate, after.coordinated
        kinds |= set(zip(now.coordinated.flatten().tolist(), after.coordinated.flatten().tolist(), strict=True))
        for run, loop in enumerate(loops):
            columns = [[tuple(x) if isinstance(x, list) else x for x in part[run].tolist()] for part in parts]
            samples = zip(*(part[run].tolist() for part in walks[-1]), strict=True)
            loop.step(zip(*columns, strict=True), samples, 1 - np.exp(-step / 100))
    assert len(kinds) == 4
    for run, loop in enumerate(loops):
        tables = zip(
            (*learner.memq.tables, learner.memq.ensemble), (loop.real, loop.cousin, loop.ensemble), strict=True
        )
        for (table, plain), agent in itertools.product(tables, range(2)):
            expected = [plain[agent][pair] for pair in np.ndindex(27, 2)]
            assert table.values[run, agent].flatten().tolist() == pytest.approx(expected, rel=1e-4)
        stored = {
            (tuple(s), tuple(a)): q for s, a, q in zip(*(x.tolist() for x in learner.joint.export(run)), strict=True)
        }
        assert len(stored) > 10
        assert stored == pytest.approx({key: q for key, q in loop.joint.items() if loop.visits[key] >= 2}, rel=1e-4)


def memq_error_on_a_small_mdp(**cousins):
    random = np.random.default_rng(1)
    transitions, costs = random.dirichlet([0.15] * 5, (5, 2)), random.uniform(0, 4, (5, 2))
    optimal = np.zeros((5, 2))
    for _ in range(200):
        optimal = costs + 0.8 * transitions @ optimal.min(-1)
    config, batch = configure("memq", "mdp", gamma=0.8, cousins=cousins, trainer={"steps": 400}), Batch(streams=500)
    mask, orders = torch.ones(1, 1, 5, 2, dtype=torch.bool), torch.tensor([[[2, 3]]])
    memq = EnsembleMemq(
        config.cousins,
        0.8,
        schedules_of(config),
        batch,
        EstimatedPTT(batch, 1, 5),
        lambda c: DenseTable(mask, 1, counted=c),
        orders,
        lambda _: 10,
    )
    for step in range(400):
        state, action = random.integers(0, 5, 500), random.integers(0, 2, 500)
        next_state = (transitions[state, action].cumsum(-1) < random.random((500, 1))).sum(-1)
        parts = state, action, costs[state, action].astype("f"), next_state
        memq.learn(*(torch.tensor(part)[None, :, None] for part in parts), step)
    return np.abs(memq.ensemble.values[0, 0].numpy() - optimal).max()


@pytest.mark.parametrize(("backup", "tolerance"), [("expected", 0.02), ("sampled", 0.06)])
def test_memq_converges_to_q_star_when_tau_decays(backup, tolerance):
    assert memq_error_on_a_small_mdp(backup=backup) < tolerance


@pytest.mark.parametrize("cousins", [{"tau_scale": "never"}, {"weighting": "jensen_shannon"}])
def test_the_ensemble_stays_biased_while_cousins_keep_their_weight(cousins):
    assert memq_error_on_a_small_mdp(**cousins) > 0.15


@pytest.mark.parametrize("nt", [2, 3, 6, 9])
def test_message_counts_follow_the_supplement_and_are_linear_in_the_transmitters(nt):
    env, learner = make_learner(as_in_the_paper(env={"nt": nt, "threshold_db": -40}, learning={"initial_value": 0}))
    kinds = Counter()
    for transition in run_steps(env, learner, 50):
        kinds.update(
            zip(transition.observation.coordinated[0].tolist(), transition.next.coordinated[0].tolist(), strict=True)
        )
    units = kinds[False, True] * 4 * (nt - 1) + kinds[True, True] * (5 * nt - 4) + kinds[True, False] * (6 * nt - 5)
    measures = {name: float(values) for name, values in learner.measures().items()}
    assert len(kinds) == 4
    assert measures["messages_per_step"] == pytest.approx(units / 400)
    assert measures["buffer_messages_per_step"] == 4 * nt
    assert measures["final_table_messages"] == (nt - 1) * 1210 * 2
    beyond_one_number = (400 - kinds[False, False]) * (nt - 1) * (nt - 1) / 400
    units_per_step = sum(measures[name + "messages_per_step"] for name in ("", "buffer_", "local_value_"))
    assert measures["bytes_per_step"] == pytest.approx(4 * (units_per_step + beyond_one_number))


def test_a_transmitter_told_a_masked_action_keeps_its_own_best():
    local = DenseTable(torch.tensor([[[[True, True, False], [True, True, True]]]]), agents=2)
    local.values[:] = torch.tensor([5.0, 4.0, 9.0])
    estimate, everywhere = torch.tensor([[[1, 1]]]), torch.tensor([[True]])
    joint = JointTable.restore(estimate[0], torch.tensor([[2, 2]]), torch.tensor([1.0]), states=2, actions=3)
    assert decide(joint, local, torch.tensor([[[0, 1]]]), estimate, everywhere).action.tolist() == [[[1, 2]]]
    assert decide(joint, local, torch.tensor([[[0, 1]]]), estimate, ~everywhere).action.tolist() == [[[1, 1]]]


def test_the_joint_table_holds_estimated_states_and_no_others():
    env, learner = make_learner(as_in_the_paper(env={"nt": 4}, learning={"initial_value": 0, "min_visits": 1}))
    estimated, true = set(), set()
    for step in range(40):
        observation = env.observe()
        estimated |= set(map(tuple, learner.estimator.joint_state(observation, step)[observation.coordinated].tolist()))
        true |= set(map(tuple, observation.state[observation.coordinated].tolist()))
        learner.update(env.advance(learner.act(observation, step)), step)
    assert set(map(tuple, learner.joint.export(0)[0].tolist())) == estimated
    assert len(estimated & true) < len(true) / 5
