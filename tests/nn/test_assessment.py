"""``MEMQ.assess`` says from a log alone whether its policy is better than the logger."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.offline.loggers import log_of, world_and_rule
from torchmemq import MEMQ, InputError, PowerCousin, Twin
from torchmemq.nn import assessing


def one_step(state, action, reward):
    state = np.broadcast_to(state, np.shape(action))
    return {"observation": state, "action": action, "reward": reward, "next_observation": state, "terminated": True}


def arms(lead, samples=1000, seed=0):
    """The logger takes arm 1 one time in five, which pays ``lead`` more than arm 0. The noise is 1."""
    random = np.random.default_rng(seed)
    action = (np.arange(samples) % 5 == 0).astype(int)
    return one_step(0, action, lead * action + random.normal(size=samples))


@pytest.mark.parametrize("kind", [{}, {"cousins": [PowerCousin(2)]}], ids=["default", "paper"])
def test_the_figures_of_a_bandit_are_those_of_its_two_means(kind):
    log = arms(lead=1)
    answer, of_the_arm = MEMQ(1, 2, **kind).assess(log), log["reward"][::5].mean()
    assert answer.logger_value == pytest.approx(log["reward"].mean())
    assert answer.policy_value == pytest.approx(of_the_arm, abs=0.01)
    error = np.sqrt(0.8**2 / 200 + 0.8**2 / 800 + 0.2 * 0.8 / 1000)
    assert answer.interval == pytest.approx((answer.gain - 2 * error, answer.gain + 2 * error), abs=0.02)
    assert (answer.verdict, answer.coverage, answer.episodes, answer.strayed_share) == ("better", 1, 1000, 0.2)
    ((observation, logged_action, action, logged_samples, samples, gain, error),) = answer.changes
    assert (observation, logged_action, action, logged_samples, samples) == (0, 0, 1, 800, 200)
    assert (gain, error) == pytest.approx((1, np.sqrt(1 / 200 + 1 / 800)), rel=0.15)
    assert answer.agent.act(0) == 1
    assert str(answer).splitlines()[-1].startswith("Better: the new policy gains at least 0.")


def test_a_policy_that_was_fitted_to_noise_is_not_called_better():
    """Its own table claims a gain of about 0.7."""
    (state, action), noise = np.divmod(np.arange(4000) % 1000, 5), np.random.default_rng(0).normal(size=4000)
    order = np.random.default_rng(1).permutation(4000)
    log = one_step(state[order], action[order], noise + 3 * np.sin(state[order]))
    answer = MEMQ(200, 5, pool_actions=False).assess(log, caution=0)
    assert answer.agent.q_values.amax(1).mean() > answer.logger_value + 0.4
    assert answer.interval[0] < 0 < answer.interval[1]
    assert answer.verdict == "too little data"


def test_a_policy_that_is_the_logger_is_no_better():
    answer = MEMQ(1, 2).assess(one_step(0, np.zeros(50, int), np.arange(50.0)))
    assert (answer.verdict, answer.changes) == ("no better", [])
    assert str(answer).endswith("does what the logger does, in every state of the log.")


def test_what_only_a_twin_promises_cannot_be_told():
    state = np.arange(200) % 10
    agent = MEMQ(10, 2, twins=[Twin(lambda state, action, rng: (state, state + 2.0 * action, True), 200)])
    answer = agent.assess(one_step(state, 0 * state, 1.0 * state))
    assert (answer.coverage, len(answer.changes), answer.verdict) == (0, 10, "too little data")


@pytest.mark.parametrize(
    ("name", "epsilon", "verdict"),
    [
        ("toll", 0.1, "better"),
        ("lock", 0.1, "better"),
        ("taxi", 0, "no better"),
        ("lock", 1, "too little data"),
    ],
)
def test_the_interval_holds_the_true_gain(name, epsilon, verdict):
    world, rule = world_and_rule("good", name)
    answer = MEMQ(world.states, world.actions).assess(log_of(world, rule, epsilon, 5000, 0).columns)
    gain = world.value(answer.agent.q_values.argmax(1).numpy()) - world.value(rule, epsilon)
    assert answer.interval[0] - 1e-6 <= gain <= answer.interval[1] + 1e-6
    assert answer.logger_value == pytest.approx(world.value(rule, epsilon), rel=0.2, abs=1e-6)
    assert answer.verdict == verdict


@pytest.mark.parametrize("names_episodes", [False, True])
def test_whole_episodes_are_held_out_and_each_once(names_episodes, monkeypatch):
    episode, step = np.divmod(np.arange(120), 4)
    log = {"observation": step, "action": episode % 2, "reward": 1.0 * episode, "next_observation": step + 1}
    fit, used = assessing._fitted, []
    monkeypatch.setattr(assessing, "_fitted", lambda *given: used.append(given[-1]) or fit(*given))
    MEMQ(5, 2).assess(log | {"terminated": False} | ({"episode": episode} if names_episodes else {}))
    by_episode = np.array(used).reshape(6, 30, 4)
    assert (by_episode == by_episode[..., :1]).all()
    assert (by_episode.sum(0) == 5).all()


def test_the_agents_own_samples_take_no_part_and_it_stays_as_it_is():
    agent = MEMQ(1, 2).fit(arms(lead=-5))
    before = agent.q_values
    assert agent.assess(arms(lead=1)).interval == MEMQ(1, 2).assess(arms(lead=1)).interval
    assert agent.q_values.equal(before)


def test_one_long_run_is_cut_into_stretches():
    answer = MEMQ(1, 2, gamma=0.5).assess(arms(lead=1) | {"terminated": False})
    assert answer.episodes is None
    assert answer.interval[0] < 0.8 / (1 - 0.5) < answer.interval[1]
    assert "too few episodes" in str(answer)


def test_too_few_samples_are_refused():
    with pytest.raises(InputError, match="has 19 samples"):
        MEMQ(1, 2).assess(arms(1, samples=19))


def test_the_picture_has_the_users_headings_and_marks_the_changes():
    left, right = np.divmod(np.arange(600) % 6, 2)
    action = (np.arange(600) // 6 % 5 == 0).astype(int)
    table = pd.DataFrame({"$left": left, "right": right, "go": action, "reward": action * np.where(left == 2, 1, -1)})
    columns = {"observation": ["$left", "right"], "action": "go", "terminated": True}
    answer = MEMQ((3, 2), 2, cousins=[]).assess(table.assign(episode=range(600)), columns=columns)
    panel = answer.figure().axes[1]
    assert (panel.get_xlabel(), panel.get_ylabel()) == (r"\$left", "right")
    assert panel.lines[0].get_xydata().tolist() == [[2, 0], [2, 1]]
    assert panel.images[0].get_array().tolist() == [[0, 0, 1], [0, 0, 1]]
    with pytest.raises(InputError, match="give two different numbers from 0 to 1"):
        answer.figure((0, 2))
