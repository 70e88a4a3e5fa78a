import math

import pytest
import torch
from helpers import column, schedules_of
from scipy.spatial.distance import jensenshannon
from scipy.special import softmax

from torchmemq import compose
from torchmemq.core.kernels.sums import distance_weights
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.tables.dense import DenseTable

COSTS = torch.tensor([[1.0, 2.0, 3.0]])


def test_uncoordinated_to_uncoordinated():
    assert rules.q_learning_target(COSTS, torch.tensor([[10.0, 20.0, 40.0]]), 0.5).tolist() == [[6, 12, 23]]


def test_uncoordinated_to_coordinated_shares_the_joint_value_among_all_agents():
    assert rules.uncoordinated_to_coordinated_target(COSTS, torch.tensor([60.0]), 0.5).tolist() == [[11, 12, 13]]
    assert rules.uncoordinated_to_coordinated_target(COSTS[:, :2], torch.tensor([60.0]), 0.5).tolist() == [[16, 17]]


def test_coordinated_to_uncoordinated():
    assert rules.coordinated_to_uncoordinated_target(COSTS, torch.tensor([[10.0, 20.0, 40.0]]), 0.5).tolist() == [41]


def test_coordinated_to_coordinated():
    assert rules.coordinated_to_coordinated_target(COSTS, torch.tensor([60.0]), 0.5).tolist() == [36]


def test_the_ensemble_keeps_u_of_itself():
    mixed = rules.ensemble(torch.tensor([8.0]), torch.tensor([[4.0, 12.0]]), torch.tensor([[0.75, 0.25]]), keep=0.25)
    assert mixed.tolist() == [0.25 * 8 + 0.75 * 6]


def test_distance_weights_fall_with_the_rms_distance_and_ignore_padding():
    tables = torch.tensor([[0.0, 1.0], [0.0, 7.0], [0.0, 99.0]])[None, :, None]
    weights = distance_weights(tables, column(True, True, False)[..., None], tau=1.0)
    assert weights.flatten().tolist() == pytest.approx([6 / 7, 1 / 7])


def test_jensen_shannon_weights_agree_with_scipy():
    real, cousin = [[1.0, 2.0], [0.0, 3.0]], [[2.0, 0.5], [0.0, 2.0]]
    tables = torch.tensor([[1.0, 2.0], [0.0, 0.0], [2.0, 0.5], [3.0, 2.0], [5.0, -5.0]])[None, :, None]
    weights = rules.jensen_shannon_weights(tables, column(0, 4, 0, 4, -1)[..., None])
    rows = [
        jensenshannon(softmax([-x for x in p]), softmax([-x for x in q]), 2) ** 2
        for p, q in zip(real, cousin, strict=True)
    ]
    score = 1 - sum(rows) / 2
    assert weights.flatten().tolist() == pytest.approx([1 / (1 + score), score / (1 + score)])


def test_boltzmann_draws_valid_actions_by_their_odds():
    values, valid = torch.tensor([0.0, -50.0, 2 * math.log(3)]), torch.tensor([True, False, True])
    drawn = rules.boltzmann_action(values.expand(1000, 3), valid, 2.0, (torch.arange(1000) + 0.5) / 1000)
    assert drawn.bincount().tolist() == [750, 0, 250]


def test_streams_that_hit_one_entry_take_turns_in_order(each_backend):
    table = DenseTable(torch.ones(1, 1, 2, 1, dtype=torch.bool), agents=1)
    table.update(
        column(0, 1, 0, -1, 0), column(0, 0, 0, 0, 0), column(8.0, 3.0, 4.0, 99.0, 10.0), torch.tensor([1.0, 0.5])
    )
    assert table.values.flatten().tolist() == [((8 + 4) / 2 + 10) / 2, 3]
    assert table.visits.flatten().tolist() == [3, 1]


def test_the_paper_preset_has_the_papers_schedules():
    config = compose("experiment=paper")
    schedules = schedules_of(config)
    assert (config.gamma, config.trainer.steps, config.trainer.streams, config.env.step_m) == (0.95, 5000, 1, 1)
    assert (config.cousins.backup, config.estimator.restart_steps, config.learning.min_visits) == ("sampled", 30, 1)
    assert schedules.rates(3000).tolist() == [0.25]
    assert [schedules.exploration(step) for step in (0, 100, 460)] == pytest.approx([1, 0.99**100, 0.01])
    assert schedules.keep(1000) == pytest.approx(1 - 1 / math.e)
