import itertools
import math

import pytest
import torch
from helpers import STATIONS, make_env, small
from hypothesis import given
from hypothesis import strategies as st

from torchmemq import configure, train
from torchmemq.qlearning.envs.wireless.scene import bin_edges_mw
from torchmemq.qlearning.oracles import optimum

# From a separate NumPy model: positions, true ARSS in dBm, valid joint actions, the first of them, and for each
# coupling that action's costs, the optimal actions and their total.
WORKED_EXAMPLE = [
    (
        [[40, 40], [50, 40], [90, 90]],
        [-34.9675, -34.9583, -52.6548],
        18,
        [0, 0, 1],
        {
            "aggregate": ([3.73951, 4.14707, 2.88225], [[0, 0, 2]], 10.59128),
            "cochannel": ([3.73517, 4.14026, 2.3918], [[0, 1, 2]], 6.47319),
        },
    ),
    (
        [[0, 0], [100, 20], [50, 100]],
        [-57.6732, -56.7593, -57.1819],
        1,
        [0, 1, 2],
        {
            "aggregate": ([2.40453, 2.26591, 2.07545], [[0, 1, 2]], 6.74589),
            "cochannel": ([2.20595, 2.06805, 1.91899], [[0, 1, 2]], 6.19299),
        },
    ),
    (
        [[50, 50], [50, 50], [60, 50]],
        [-9.9863, -9.9863, -31.9897],
        27,
        [0, 0, 0],
        {
            "aggregate": ([39.98894, 39.98894, 5.45062], [[1, 1, 1]], 82.51444),
            "cochannel": ([39.98894, 39.98894, 5.45062], [[0, 2, 1], [2, 0, 1]], 6.52199),
        },
    ),
]


@pytest.mark.parametrize("coupling", ["aggregate", "cochannel"])
@pytest.mark.parametrize(("metres", "arss_dbm", "valid_count", "first", "expected"), WORKED_EXAMPLE)
def test_the_worked_example_holds(each_backend, coupling, metres, arss_dbm, valid_count, first, expected):
    scene = make_env(small(env={"nt": 3, "stations": STATIONS, "coupling": coupling})).scene
    position = torch.tensor([[metres]]) // 10
    costs, best, total = expected[coupling]
    assert (10 * scene.sense(position[None]).arss_mw.log10()).flatten().tolist() == pytest.approx(arss_dbm, abs=1e-4)
    valid = list(itertools.product(*(row.nonzero()[:, 0].tolist() for row in scene.at(scene.valid, position)[0, 0])))
    assert (len(valid), list(valid[0])) == (valid_count, first)
    for precision in (scene, scene.exact()):
        assert precision.costs(position, torch.tensor([[first]])).flatten().tolist() == pytest.approx(costs, abs=2e-5)
    solved = optimum.solve(scene.exact(), position)
    assert float(solved.cost) == pytest.approx(total, abs=1e-5)
    assert [list(action) for action in valid if solved.differing(torch.tensor([[action]])) == 0] == best


@pytest.mark.parametrize(("nt", "ape", "regret", "least"), [(3, 0.65, 0.219, 7.198), (6, 0.937, 0.302, 18.142)])
def test_nearest_on_cochannel_matches_the_worked_example(nt, ape, regret, least, no_yardsticks):
    env = {"nt": nt, "stations": STATIONS, "coupling": "cochannel"}
    metrics = train(configure("nearest", env, runs=1, evaluation={"states": 60_000})).metrics
    assert metrics["ape"]["mean"] == pytest.approx(ape, abs=0.01)
    assert metrics["regret"]["mean"] == pytest.approx(regret, rel=0.06)
    assert metrics["cost"]["mean"] / (1 + metrics["regret"]["mean"]) == pytest.approx(least, rel=0.02)


def test_the_walk_takes_each_move_a_fifth_of_the_time_and_stays_at_walls():
    env = make_env(small(env={"nt": 3}), streams=20_000)
    before = env.position
    env.move()
    moves = env.position - before
    inside, corner = ((before > 0) & (before < 10)).all(-1), (before == 0).all(-1)
    assert (moves[inside].unique(dim=0, return_counts=True)[1] / inside.sum()).tolist() == pytest.approx(
        [0.2] * 5, abs=0.01
    )
    assert moves.abs().sum(-1).max() == 1
    assert float((moves[corner] == 0).all(-1).float().mean()) == pytest.approx(0.6, abs=0.06)


def test_transmitters_start_on_distinct_points_each_uniformly():
    env = make_env(small(env={"nt": 8, "size_m": 20, "stations": [[0, 0, 40]]}), streams=9000)
    cell = env.scene.grid.cell(env.position)[0]
    assert (cell.sort().values.diff() > 0).all()
    for own in cell.T:
        assert own.bincount().tolist() == pytest.approx([1000] * 9, abs=130)


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_drawn_layouts_cover_every_point_from_distinct_stations(seed, nb):
    stations = make_env(small(env={"nb": nb}, seed=seed)).scene.stations[0].tolist()
    assert len({(x, y) for x, y, _ in stations}) == nb
    assert all(100 / 3 <= radius <= 200 / 3 for _, _, radius in stations)
    for point in itertools.product(range(0, 101, 10), repeat=2):
        assert any(math.dist(point, (x, y)) <= radius for x, y, radius in stations)


def test_measured_arss_has_two_metres_of_ranging_noise():
    env = make_env(small(env={"nt": 2}), streams=5000)
    true_m = (env.position[..., 0, :] - env.position[..., 1, :]).float().norm(dim=-1, keepdim=True) * 10
    error = (0.1 / env.observe().arss_mw) ** 0.4 - true_m
    assert [float(error.min()), float(error.max()), float(error.std())] == pytest.approx([-2, 2, 2 / 3**0.5], abs=0.03)


@pytest.mark.parametrize("threshold_db", [-45, -36.5, -58, -11])
def test_being_coordinated_is_a_function_of_the_state(threshold_db):
    config = small(env={"nt": 4, "threshold_db": threshold_db})
    env = make_env(config, streams=3000)
    for _ in range(20):
        env.move()
    observation, (edges, edge) = env.observe(), bin_edges_mw(config.env)
    loud = 10 * observation.arss_mw.log10() > 10 * math.log10(3) + threshold_db
    assert (edges.diff() > 0).all()
    assert torch.equal(observation.state % 10 > edge, loud)
    assert torch.equal(observation.coordinated, loud.any(-1))


def test_transitions_are_tensordicts_keyed_as_in_torchrl():
    env = make_env(small(), runs=2, streams=5)
    now = env.current()
    now["agents", "action"] = now["agents", "action_mask"].long().argmax(-1)
    transition = env.step(now)
    assert transition.batch_size == (2, 5)
    assert transition["next", "agents"].batch_size == (2, 5, 2)
    assert torch.equal(transition["next", "agents", "state"], env.observe().state)
    expected = env.scene.costs(now["agents", "position"], now["agents", "action"])
    assert torch.equal(transition["next", "agents", "reward"], -expected)


def test_a_masked_action_is_refused():
    env = make_env(small(), streams=50)
    now = env.current()
    now["agents", "action"] = now["agents", "action_mask"].long().argmin(-1)
    with pytest.raises(ValueError, match="cannot take action"):
        env.step(now)
