import itertools

import numpy as np
import pytest
import torch
from helpers import TINY, make_env, small
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import JointMdp, joint_cost

from torchmemq import FiniteModel, solve, train
from torchmemq.qlearning.oracles import future, optimum
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.chunk import evaluator_for
from torchmemq.runs.intervals import mean_and_interval


class Tabulated(Policy):
    """The reference's Q*, plus a constant."""

    def __init__(self, mdp, offset=0.0):
        self.q, self.offset = torch.tensor(mdp.q[:, 0]), offset

    def rows(self, observation):
        cell = observation.position[..., 0] * 3 + observation.position[..., 1]
        return self.q[cell[..., 0] * 9 + cell[..., 1]]

    def act(self, observation, estimate=None):
        best = self.rows(observation).argmin(-1)
        return torch.stack([best // 2, best % 2], dim=-1)

    def values(self, observation, action):
        chosen = self.rows(observation).gather(-1, (action[..., :1] * 2 + action[..., 1:]))[..., 0]
        return chosen.nan_to_num(posinf=0) + self.offset


@pytest.mark.parametrize("coupling", ["aggregate", "cochannel"])
def test_the_oracle_agrees_with_value_iteration_on_the_joint_mdp(coupling):
    config = small(env=TINY | {"coupling": coupling}, gamma=0.9, evaluation={"states": 900, "aqd_states": 900})
    mdp, evaluator = JointMdp(config), evaluator_for(config, make_env(config))
    measures = evaluator.measure(Tabulated(mdp))
    assert [float(measures[name].values) for name in ("ape", "agent_ape", "regret", "aqd")] == pytest.approx(
        [0] * 4, abs=1e-9
    )
    assert measures["aqd"].kind == "exact"
    assert float(evaluator.measure(Tabulated(mdp, offset=3))["aqd"].values) == pytest.approx(9)


def test_rollouts_are_unbiased_and_their_variance_is_taken_off_aqd(monkeypatch):
    config = small(gamma=0.9, evaluation={"states": 4000, "aqd_states": 4000, "rollouts": 2})
    monkeypatch.setattr(future, "MAX_JOINT_POSITIONS", 0)
    measures = evaluator_for(config, make_env(config)).measure(Tabulated(JointMdp(config), offset=20))
    error = float(measures["aqd_standard_error"].values)
    assert measures["aqd"].kind == "estimated"
    assert float(measures["aqd"].values) == pytest.approx(400, abs=3 * error)
    assert error < 150


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["aggregate", "cochannel"]),
    st.lists(st.integers(3, 6), min_size=8, max_size=8),
)
def test_the_optimum_and_its_ties_are_those_of_brute_force(seed, coupling, coordinates):
    config = small(env={"nt": 4, "nb": 3, "coupling": coupling}, seed=seed)
    scene, position = make_env(config).scene.exact(), torch.tensor(coordinates).view(1, 1, 4, 2)
    actions = list(itertools.product(range(3), repeat=4))
    costs = np.array(
        [joint_cost(config.env, scene.stations[0].tolist(), position[0, 0].numpy() * 10, a) for a in actions]
    )
    best = np.array(actions)[costs <= costs.min() * (1 + 1e-9)]
    solved = optimum.solve(scene, position)
    assert float(solved.cost) == pytest.approx(costs.min())
    for action in np.array(actions)[np.isfinite(costs)]:
        assert solved.differing(torch.tensor(action)[None, None]) == (best != action).sum(-1).min()


def test_the_yardsticks_score_as_they_must():
    scores = {algo: train(small(algo, {"nt": 5, "nb": 3})).metrics for algo in ("exact", "nearest", "random")}
    assert scores["exact"]["ape"]["mean"] == scores["nearest"]["ape"]["mean"] == 0
    assert scores["random"]["ape"]["mean"] > 0.5
    assert scores["nearest"]["aqd"] == {"mean": None, "ci95": None, "reason": "the policy has no Q-values"}
    assert scores["random"]["coordinated_share"] == scores["exact"]["coordinated_share"]


@pytest.mark.parametrize("runs", [4, 20])
def test_intervals_cover_the_mean_about_95_times_in_100(runs):
    samples = np.random.default_rng(0).normal(10, 1, (600, runs))
    intervals = np.array([mean_and_interval(sample)[1] for sample in samples])
    assert 0.91 < np.mean((intervals[:, 0] < 10) & (intervals[:, 1] > 10)) < 0.98


@pytest.mark.parametrize(
    "env",
    [
        {"nt": 2},
        {"nt": 3, "size_m": 40, "nb": 3},
        TINY | {"nt": 4},
        {"name": "sites", "nt": 2, "step_m": 25, "radius_m": 30, "coupling": "aggregate"},
    ],
)
def test_the_least_cost_by_distinct_gains_is_that_of_each_joint_position(env):
    scene = make_env(small(env=env)).scene.exact()
    expected = optimum.least_cost(scene, future.joint_positions(scene.grid, env["nt"]))
    torch.testing.assert_close(
        future.least_cost_everywhere(scene, env["nt"]).flatten(), expected[0], rtol=1e-13, atol=0
    )


def test_the_last_digits_of_equal_values_do_not_choose_the_optimal_action():
    for nudge in (-1e-15, 0, 1e-15):
        loop = FiniteModel.build([0] * 3, [0, 1, 2], [0] * 3, [1.0] * 3, np.array([[1 + 1e-9, 1 + nudge, 1]]))
        assert solve(loop, gamma=0.5).policy.tolist() == [1]
