import itertools

import numpy as np
import pytest
import torch
from helpers import make_env, small
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmemq import compose
from torchmemq.core.kernels.dispatch import backend
from torchmemq.qlearning.estimation.particles import BeliefFilter
from torchmemq.qlearning.evaluation.belief_error import position_errors
from torchmemq.qlearning.kernels.fused.particles import _choose_parents


def belief_on(env, **estimator):
    return BeliefFilter(small(estimator=estimator).estimator, env, env.batch, env.spaces.agents)


def test_the_filter_agrees_with_exact_enumeration(each_backend):
    env = make_env(small(env={"nt": 3, "size_m": 20, "stations": [[0, 0, 40]]}), streams=1)
    belief = belief_on(env, particles=16384, start="uniform", spread_db=4.0)
    points = list(itertools.product(range(3), repeat=2))
    walk = np.zeros((9, 9))
    for (x, y), (right, up) in itertools.product(points, [(0, 1), (1, 0), (0, -1), (-1, 0), (0, 0)]):
        reached = (x + right, y + up)
        walk[points.index((x, y)), points.index(reached if reached in points else (x, y))] += 0.2
    exact = np.full((9, 9), 1 / 81)
    for step in range(6):
        observation = env.observe()
        heard = 0.1 * np.maximum(1, 10 * np.linalg.norm(points - observation.position[0, 0, 0].numpy(), axis=1)) ** -2.5
        residual_db = 10 * np.log10((heard[:, None] + heard) / float(observation.arss_mw[0, 0, 0]))
        exact = (walk.T @ exact @ walk if step else exact) * np.exp(-(residual_db**2) / 32)
        exact /= exact.sum()
        belief.step(observation.position, observation.arss_mw, step)
        cell = (belief.particles[0, 0] >> 16) * 3 + (belief.particles[0, 0] & 0xFFFF)
        found = (cell[0] * 9 + cell[1]).bincount(minlength=81).numpy() / 16384
        assert np.abs(found - exact.flatten()).sum() / 2 < 0.06
        env.move()
    assert np.abs(exact - 1 / 81).sum() / 2 > 0.25


def test_measurements_bring_the_error_to_about_twelve_metres():
    errors = position_errors(compose("experiment=paper"), paths=1000)
    filtered, prior = float(errors.filtered[..., -1].mean()), float(errors.prior[..., -1].mean())
    assert 11.5 < filtered < 13
    assert prior == pytest.approx(14.7, abs=0.6)


def test_the_search_stays_within_the_papers_radius_of_the_first_guess():
    env = make_env(small(env={"nt": 2, "step_m": 1}), streams=20)
    belief, guesses, first_guess = belief_on(env, particles=64, restart_steps=7), [], env.first_guess
    env.first_guess = lambda offsets: guesses.append(first_guess(offsets)) or guesses[-1]
    for step in range(20):
        belief.step(env.position, env.observe().arss_mw, step)
        if step % 7 == 0:
            assert (guesses[-1] - env.position[:, :, None]).float().norm(dim=-1).max() <= 10
        cloud = belief.particles.view(20, 2, 64)[:, 0]
        away = torch.stack([cloud >> 16, cloud & 0xFFFF], dim=-1) - guesses[-1][0, :, 0, 1, None]
        assert away.float().norm(dim=-1).max() <= 10 + 2 * (step % 7)
        env.move()
    assert len(guesses) == 3


@pytest.mark.parametrize("start", ["distance", "uniform"])
def test_without_a_first_guess_a_belief_depends_on_own_observations_alone(start):
    env = make_env(small(env={"nt": 3}))
    env.first_guess = None
    honest, misled = belief_on(env, start=start), belief_on(env, start=start)
    for step in range(5):
        position, arss_mw = env.position.clone(), env.observe().arss_mw.clone()
        first = honest.step(position, arss_mw, step)
        position[:, :, 1:], arss_mw[:, :, 1:] = 0, 1e-3
        second = misled.step(position, arss_mw, step)
        assert torch.equal(first.position[:, :, 0], second.position[:, :, 0])
        assert not torch.equal(first.position[:, :, 1], second.position[:, :, 1])
        env.move()


@pytest.mark.parametrize("size_m", [70, 100, 110, 4000])
@pytest.mark.parametrize("count", [1, 5, 16, 64, 65, 128, 150])
def test_several_steps_in_one_call_equal_single_steps_in_torch(size_m, count):
    """The sizes lie either side of those that the look-up holds in registers."""
    env = make_env(small(env={"nt": 3, "size_m": size_m}), runs=2, streams=3)
    fused, plain, expected = belief_on(env, particles=count), belief_on(env, particles=count), []
    for step in range(4):
        fused.note(env.position, env.observe().arss_mw, step)
        with backend("torch"):
            expected += [own.tolist() for own in plain.step(env.position, env.observe().arss_mw, step)]
        env.move()
    assert [own.tolist() for _, belief in fused.catch_up() for own in belief] == expected
    assert torch.equal(fused.particles, plain.particles)


def test_padding_gets_no_weight_where_all_particles_are_equally_likely():
    env = make_env(small(env={"nt": 3}))
    fused, plain = belief_on(env, particles=5), belief_on(env, particles=5)
    fused.step(env.position, env.observe().arss_mw, 0, listen=False)
    with backend("torch"):
        plain.step(env.position, env.observe().arss_mw, 0, listen=False)
    assert torch.equal(fused.particles, plain.particles)


@settings(max_examples=300)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=32).filter(any), st.integers(0, 2**23 - 1))
def test_resampling_is_exact_where_a_mark_falls_on_a_running_sum(weights, draw):
    count, running = len(weights), np.cumsum(weights + [0] * (32 - len(weights)))
    marks = np.arange(count) * running[-1] + (draw * running[-1] >> 24)
    parent = np.zeros(33, np.int32)
    _choose_parents(running.astype(np.int32), count, draw << 40, parent)
    assert parent[:count].tolist() == np.searchsorted(running * count, marks, "right").tolist()
