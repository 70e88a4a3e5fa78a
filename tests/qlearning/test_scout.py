"""A scout on another thread saves time, and changes nothing."""

import pytest
from helpers import TINY, as_in_the_paper, make_learner

from torchmemq.core.kernels.threads import threads
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.estimation import scout


@pytest.fixture
def handed_out(monkeypatch):
    """For each step that a scout was asked about, whether it had the estimate."""
    answers, estimate = [], scout.Scout.estimate

    def noted(*arguments):
        answers.append((found := estimate(*arguments)) is not None)
        return found

    monkeypatch.setattr(scout, "WORTH_IT", 0)
    monkeypatch.setattr(scout.Scout, "estimate", noted)
    return answers


def states(config, count, meddle=lambda step, env, learner: None):
    """What would be saved after each 23rd step."""
    found, (env, learner) = [], make_learner(config, runs=2)
    with threads(count):
        for step in range(70):
            meddle(step, env, learner)
            learner.update(env.advance(learner.act(env.observe(), step)), step)
            if step % 23 == 0:
                found.append({name: own.tolist() for name, own in learner.state_dict().items()})
    return found


@pytest.mark.parametrize(
    ("env", "estimator"),
    [
        ({}, {}),
        ({"coupling": "cochannel", "handover_cost": 1.0}, {"restart_steps": 7, "start": "distance"}),
        ({"mobility": "waypoint"}, {"restart_steps": 45, "spread_db": 2.0}),
    ],
)
def test_a_scout_changes_no_state(env, estimator, handed_out):
    config = as_in_the_paper(env=TINY | {"nt": 3} | env, estimator=estimator)
    assert states(config, 2) == states(config, 1)
    assert handed_out == [True] * 71


def test_a_scout_that_went_another_way_is_dropped(handed_out):
    def move(step, env, learner):
        if step == 33:
            env.take_streams(env.twin("other", 8), env.observe().coordinated | True)

    assert states(as_in_the_paper(), 2, move) == states(as_in_the_paper(), 1, move)
    assert handed_out == [True] * 34 + [False]


def test_after_loading_a_new_scout_begins_at_the_next_restart(handed_out):
    def load(step, env, learner):
        if step == 40:
            learner.load_state_dict({name: own.clone() for name, own in learner.state_dict().items()})

    assert states(as_in_the_paper(), 2, load) == states(as_in_the_paper(), 1)
    assert handed_out == [True] * (41 + 11)


def test_a_users_network_is_not_copied_to_another_thread():
    class Own(WirelessNetwork):
        pass

    env, _ = make_learner(as_in_the_paper())
    assert Own(env.settings, env.batch).foreseen() is None
