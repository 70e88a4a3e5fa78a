"""``fit`` leaves the logger's choice only where the gain is beyond doubt."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.offline.loggers import log_of, world_and_rule
from torchmemq import MEMQ, InputError, MixedMEMQ, PowerCousin, Twin
from torchmemq.qlearning.memq.logger import in_box

PAPERS = {"cousins": [PowerCousin(2)]}
each_kind = pytest.mark.parametrize("kind", [PAPERS, {}], ids=["paper", "default"])


def one_step(state, action, reward):
    state = np.broadcast_to(state, np.shape(action))
    return {"observation": state, "action": action, "reward": reward, "next_observation": state, "terminated": True}


def two_arms(samples_of_the_other, lead):
    """The logger takes arm 0, which pays ±1. Arm 1 pays as much and ``lead`` more."""
    action = np.repeat([0, 1], [400, samples_of_the_other])
    return one_step(0, action, lead * action + (-1.0) ** np.arange(len(action)))


def regret_of(group, name, epsilon, steps, seed=0, **options):
    world, rule = world_and_rule(group, name)
    agent = MEMQ(world.observation_space, world.action_space, world.gamma)
    agent.fit(log_of(world, rule, epsilon, steps, seed).columns, **options)
    return world.regret(agent.q_values.argmax(1).numpy()), world.regret(rule)


@pytest.mark.parametrize(
    ("samples", "lead", "caution", "arm"),
    [(4, 0.5, 1.5, 0), (4, 0.5, 0, 1), (4, 3, 1.5, 1), (100, 0.2, 1.5, 1), (100, 0.2, 2, 0)],
)
def test_the_gain_must_exceed_the_caution_times_its_standard_error(samples, lead, caution, arm):
    """With 100 samples beside 400, the error is √(1/100 + 1/400) = 0.112."""
    assert MEMQ(1, 2).fit(two_arms(samples, lead), caution=caution).eval().act(0) == arm


def test_the_papers_ensemble_leaves_the_logger_only_for_a_well_tried_action():
    arms = [MEMQ(1, 2, **PAPERS).fit(two_arms(samples, 3)).eval().act(0) for samples in (22, 24)]
    assert arms == [0, 1]


@each_kind
def test_an_action_that_the_log_lacks_is_not_chosen(kind):
    agent = MEMQ(2, 2, **kind).fit(one_step(np.arange(100) % 2, np.ones(100, int), -5.0 * (np.arange(100) % 2)))
    assert agent.q_values.argmax(1).tolist() == agent.eval().act([0, 1]).tolist() == [1, 1]


@pytest.mark.parametrize(("name", "epsilon"), [("inventory", 0), ("needle", 0), ("cars", 0.1), ("lake", 0.1)])
def test_a_good_rule_is_kept(name, epsilon):
    (cautious, of_rule), (free, _) = (
        regret_of("good", name, epsilon, 5000, 2, caution=caution) for caution in (1.5, 0)
    )
    assert cautious < of_rule + 0.05 < free


@pytest.mark.parametrize(
    ("name", "epsilon", "seed", "share_left"),
    [
        ("inventory: order 3", 0.2, 0, 0.3),
        # Here the structure cousin is wrong about the empty shelves that the log lacks.
        ("inventory: order up to 24", 0.2, 1005, 1),
        # Here it takes a rare action for the usual one.
        ("harvesting: power 1", 0.02, 1001, 1.02),
    ],
)
def test_a_poor_rule_is_improved_as_far_as_the_log_allows(name, epsilon, seed, share_left):
    ours, of_rule = regret_of("tuning", name, epsilon, 10_000, seed)
    assert ours < share_left * of_rule


def test_a_log_that_tries_everything_is_planned_on_as_without_caution():
    state, action = np.random.default_rng(0).integers([[20], [4]], size=(2, 600))
    log = one_step(state, action, np.random.default_rng(1).normal(size=600))
    assert MEMQ(20, 4).fit(log).q_values.equal(MEMQ(20, 4).fit(log, caution=0).q_values)


@pytest.mark.parametrize(("twins_reward", "arm"), [(lambda state: state, 1), (lambda state: 9 - state, 0)])
def test_only_a_twin_that_the_log_confirms_may_lead_to_an_untried_action(twins_reward, arm):
    def simulator(state, action, rng):
        return state, twins_reward(state) + 20.0 * action, True

    state = np.arange(200) % 10
    agent = MEMQ(10, 2, twins=[Twin(simulator, 200)]).fit(one_step(state, 0 * state, 1.0 * state))
    assert agent.eval().act(np.arange(10)).tolist() == [arm] * 10


@each_kind
def test_the_loggers_rule_is_the_fallback_in_states_that_the_log_lacks(kind):
    log = one_step(np.arange(60) % 3, np.arange(60) % 3, np.ones(60))
    agent = MEMQ(9, 3, **kind).fit(log, logger=lambda state: state % 3)
    assert agent.eval().act(np.arange(9)).tolist() == [0, 1, 2] * 3


def test_without_a_rule_the_fallback_is_what_the_logger_does_nearby():
    seen = np.array([[0, 0], [7, 7]] * 20)
    log = {
        "observation": seen,
        "action": [1, 2] * 20,
        "reward": np.ones(40),
        "next_observation": seen,
        "terminated": True,
    }
    assert MEMQ((8, 8), 3).fit(log).eval().act([[1, 2], [6, 5]]).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"caution": -1}, "caution=-1: give a number from 0"),
        ({"logger": [0]}, "give a function from an observation"),
        ({"logger": lambda state: 2}, r"logger\(0\)=2: it is outside its space"),
    ],
)
def test_a_bad_argument_of_fit_is_named(options, message):
    with pytest.raises(InputError, match=message):
        MEMQ(1, 2).fit(two_arms(4, 0), **options)


def test_a_rule_that_did_not_make_the_log_gets_a_warning():
    with pytest.warns(UserWarning, match="in only 1% of the samples"):
        MEMQ(1, 2).fit(two_arms(4, 0), logger=lambda state: 1)


@each_kind
def test_the_caution_outlasts_updates_and_storing(kind):
    fitted = MEMQ(1, 2, **kind).fit(two_arms(4, 0.5))
    loaded = MEMQ(1, 2, **kind)
    loaded.load_state_dict(fitted.state_dict())
    for agent in (loaded, pickle.loads(pickle.dumps(fitted)), fitted):
        agent.update(**two_arms(0, 0))
        assert agent.eval().act(0) == 0


@each_kind
def test_a_mask_that_comes_after_fit_counts(kind):
    columns = [0, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 1], [1, 1, 1, 1], [False, False, True, True]
    names = "observation", "action", "reward", "next_observation", "terminated"
    agent = MEMQ(2, 2, **kind).fit({name: column * 50 for name, column in zip(names, columns, strict=True)})
    assert agent.q_values[0, 0] > 0.4
    agent.act(1, mask=[True, False])
    assert agent.q_values[0, 0] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("by_fit", [False, True], ids=["update", "fit"])
def test_a_fitted_agent_still_explores_and_finds_the_optimum(by_fit):
    """The logger walks along the top of CliffWalking, in 17 steps. The shortest way has 13."""
    env = gym.make("CliffWalking-v1")
    names = "observation", "action", "reward", "next_observation", "terminated"

    def steps(policy, count):
        for _ in range(count):
            state = env.unwrapped.s
            reached, reward, terminated, *_ = env.step(action := policy(state))
            yield state, action, reward, reached, terminated
            if terminated:
                env.reset()

    def table(rows):
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))

    env.reset(seed=0)
    rows = steps(lambda state: 2 if state % 12 == 11 else 0 if state >= 12 else 1, 340)
    agent = MEMQ(48, 4).fit(table(rows))
    assert agent.q_values[36].max() == pytest.approx(-(1 - 0.95**17) / 0.05, rel=0.01)
    for _ in range(30):
        if by_fit:
            agent.fit(table(steps(agent.act, 150)))
        else:
            for row in steps(agent.act, 150):
                agent.update(*row)
    env.reset()
    assert [row[-1] for row in steps(agent.eval().act, 13)][-1]


def test_the_caution_falls_with_the_logs_share_of_the_samples():
    agent = MEMQ(2, 2).fit(two_arms(4, 0.5))
    assert agent.eval().act(0) == 0
    agent.update(**one_step(1, agent.train().act(np.ones(512, int)), np.zeros(512) + (-1.0) ** np.arange(512)))
    assert agent.eval().act(0) == 1


@pytest.mark.parametrize(("asked", "arm"), [(404, 1), (0, 0), (5000, 0)])
def test_a_batch_that_answers_the_agents_own_actions_has_no_logger(asked, arm):
    agent = MEMQ(1, 2)
    for _ in range(asked):
        agent.act(0)
    assert agent.fit(two_arms(4, 0.5)).eval().act(0) == arm


@settings(max_examples=25, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2), st.integers(-3, 3), st.integers(-1, 3)), min_size=1))
def test_in_a_logged_state_the_policy_takes_an_action_that_was_logged(rows):
    """The logger has a rule for each state, and sometimes does what is drawn."""
    rows = rows + [(state, state % 3, 0, state) for state, *_ in rows] * 9
    state, action, reward, reached = np.array(rows).T
    log = {"observation": state, "action": action, "reward": reward, "next_observation": reached.clip(0)}
    chosen = MEMQ(4, 3).fit(log | {"terminated": reached < 0}).eval().act(state)
    assert set(zip(state, chosen, strict=True)) <= set(zip(state, action, strict=True))


def test_a_box_sums_the_states_within_its_radius():
    counts = torch.arange(12).view(12, 1)
    assert in_box(counts, (3, 4), 1).view(3, 4)[[0, 1], [0, 2]].tolist() == [0 + 1 + 4 + 5, 6 * 9]


def team_log(actions, rewards):
    return {name: one_step(0, actions[:, name], rewards[:, name]) for name in range(actions.shape[1])}


def sending(actions):
    """A lone sender earns 1, and each of several loses 1."""
    return actions * np.where(actions.sum(1, keepdims=True) == 1, 1.0, -1.0)


def blind(observations, actions):
    return dict.fromkeys(actions, 0)


each_leader = pytest.mark.parametrize("leader", ["context", "exact"])


@each_leader
def test_a_team_does_not_collide_where_its_logger_took_turns(leader):
    turns = np.eye(2, dtype=int)[np.arange(120) % 2]
    team = MixedMEMQ({0: 1, 1: 1}, {0: 2, 1: 2}, leader=leader, initial_value=5) if leader == "exact" else None
    team = team or MixedMEMQ({0: 1, 1: 1}, {0: 2, 1: 2}, context=blind, contexts=1)
    free = copy.deepcopy(team).fit(team_log(turns, sending(turns)), caution=0)
    loaded = pickle.loads(pickle.dumps(team.fit(team_log(turns, sending(turns)))))
    senders = [sum(each.eval().act({0: 0, 1: 0}).values()) for each in (team, loaded, free)]
    assert senders[:2] == [1, 1]
    assert senders[2] != 1


@each_leader
@pytest.mark.parametrize(("strays", "lead", "action"), [(4, 0.4, 0), (60, 2, 1)])
def test_an_agent_of_a_team_leaves_its_logger_only_for_a_sure_gain(leader, strays, lead, action):
    actions = np.zeros((240, 2), int)
    actions[np.linspace(0, 239, strays).astype(int), 0] = 1
    noise = np.zeros(240)
    for taken in (0, 1):
        noise[actions[:, 0] == taken] = (-1.0) ** np.arange((actions[:, 0] == taken).sum())
    rewards = np.stack([lead * actions[:, 0] + noise, np.zeros(240)], 1)
    team = MixedMEMQ({0: 1, 1: 1}, {0: 2, 1: 2}, leader=leader).fit(team_log(actions, rewards))
    assert team.eval().act({0: 0, 1: 0}) == {0: action, 1: 0}


def test_a_team_falls_back_on_its_loggers_rules_and_learns_on_from_them():
    waiting = np.zeros((200, 2), int)
    team = MixedMEMQ({0: 2, 1: 2}, {0: 2, 1: 2}, gamma=0)
    team.fit(team_log(waiting, sending(waiting)), logger={0: lambda state: state, 1: lambda state: 0})
    assert team.eval().act({0: [0, 1], 1: [0, 1]})[0].tolist() == [0, 1]
    seen = dict.fromkeys((0, 1), np.zeros(100, int))
    for _ in range(10):
        actions = team.train().act(seen)
        team.update(seen, actions, dict(enumerate(sending(np.stack([actions[0], actions[1]], 1)).T)), seen, True)
    assert sum(team.eval().act({0: 0, 1: 0}).values()) == 1
