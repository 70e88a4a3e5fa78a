import numpy as np
import pytest
import torch
from helpers import TINY, make_learner, outcome, run_steps, small
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmemq import InputError, compose, train
from torchmemq.core.coarse import CoarseFit, square
from torchmemq.core.kernels.dispatch import backend
from torchmemq.handover.kernels import keys as fused_keys
from torchmemq.handover.policies.values import bins


def fit_of(keys, shrink, weight=None):
    keys = torch.as_tensor(np.array(keys))
    return CoarseFit(keys, shrink, torch.ones(keys.shape[1]).double() if weight is None else torch.tensor(weight))


def test_a_finer_table_learns_the_residual_shrunk_by_its_samples():
    fit = fit_of([[7, 7, 7], [1, 1, 2]], [1.0, 2.0])
    fit.fit(torch.tensor([2.0, 4.0, 10.0]).double(), passes=1)
    coarse, fine = fit.tables
    assert coarse.read(torch.tensor([7, 8])).tolist() == [16 / 4, 0]
    assert fine.read(torch.tensor([0, 1, 2, 3])).tolist() == [0, -2 / 4, 6 / 3, 0]


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_repeated_passes_reach_the_ridge_regression(seed):
    random = np.random.default_rng(seed)
    keys, target, weight = [random.integers(0, n, 40) for n in (2, 5)], random.normal(size=40), random.random(40)
    design, ridge = np.hstack([np.eye(2)[keys[0]], np.eye(5)[keys[1]]]), np.diag([2.0] * 2 + [3.0] * 5)
    expected = design @ np.linalg.solve(design.T * weight @ design + ridge, design.T @ (weight * target))
    fit = fit_of(keys, [2.0, 3.0], weight)
    fit.fit(torch.tensor(-target), 1)
    assert fit.fit(torch.tensor(target), 100).tolist() == pytest.approx(expected, abs=1e-6)


def test_squares_are_told_apart_on_both_sides_of_the_origin():
    points = torch.tensor([[1, 1], [9, 9], [-1, 1], [1, -1], [11, 1], [1, 11]]).double()
    assert square(points, 10).unique(return_counts=True)[1].sort().values.tolist() == [1, 1, 1, 1, 2]


def test_coarse_cousins_learn_on_the_papers_budget_and_several_grids_beat_one():
    light = (
        "experiment=paper_budget network=4x3 algo=memq runs=2 trainer.steps=500 trainer.streams=4 evaluation.count=1"
    )
    many, one, none = (
        train(compose(*light.split(), "evaluation.aqd_states=2", "evaluation.rollouts=2", *own.split())).metrics["ape"][
            "mean"
        ]
        for own in ("cousins=coarse", "cousins=coarse cousins.grids_m=[13]", "cousins=none")
    )
    assert many < 0.9 * one < 0.7 * none


def test_the_real_environment_takes_over_where_it_has_seen_enough():
    config = small("memq", cousins={"grids_m": [50], "shrink": 0.5}, trainer={"steps": 200, "streams": 200})
    env, learner = make_learner(config)
    state = run_steps(env, learner, 200)[-1].next.state[:, :5]
    memq, greedy = learner.memq, learner.memq.ensemble.least(state)
    assert memq.acting.read(state, greedy[1]).numpy() == pytest.approx(greedy[0].numpy(), rel=1e-3)
    assert float(learner.measures()["coarse_weight"]) < 0.01


@pytest.mark.parametrize("common", [True, False])
def test_results_do_not_depend_on_chunks_or_the_backend(brief_scoring, common, no_yardsticks):
    def result(**trainer):
        cousins = {"grids_m": [20, 7], "common_buffer": common}
        return outcome(train(small(env=TINY | {"handover_cost": 1}, cousins=cousins, trainer=trainer)))

    assert result() == result(memory_gb=1e-9) == result(backend="torch")


def test_a_problem_without_places_is_refused():
    with pytest.raises(InputError, match="has no places"):
        train(small("memq", "mdp", cousins={"grids_m": [5]}))


@given(st.sampled_from([1, 50, 2**62]), st.sampled_from([1, 30, 20_000]), st.integers(0, 99))
def test_a_fit_is_the_same_on_both_backends(span, samples, seed):
    random = torch.Generator().manual_seed(seed)
    keys, (weight, target) = (
        torch.randint(-span, span, (2, samples), generator=random),
        torch.rand(2, samples, generator=random),
    )

    def fitted(name):
        with backend(name):
            fit = CoarseFit(keys, [0.3, 7.0], weight, nowhere=-1)
            return [fit.fit(target, passes=2), *(part for table in fit.tables for part in table)]

    assert all(map(torch.equal, fitted("fused"), fitted("torch")))


@given(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9), st.sampled_from([0.01, 20.0, 80.0]), st.floats(-200, 200, width=32))
def test_the_keys_of_logs_use_the_same_squares_and_bins_as_tensors(east, north, side_m, level):
    position = torch.tensor([east, north], dtype=torch.float64)
    assert fused_keys._square(position.numpy(), side_m) == square(position, side_m)
    assert fused_keys._bin(np.float32(level), 5.0, -140.0, -40.0) == bins(torch.tensor(level), 5.0, -140.0, -40.0)
