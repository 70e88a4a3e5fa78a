"""``torchmemq.MEMQ`` in a user's own loop."""

import copy
import io
import pickle
from multiprocessing.reduction import ForkingPickler

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from gymnasium import spaces
from helpers import FOREST
from hypothesis import given, settings
from hypothesis import strategies as st
from tensordict import TensorDict

from torchmemq import MEMQ, InputError, PowerCousin
from torchmemq.nn.transitions import COLUMNS

PAPERS = {"cousins": [PowerCousin(2)], "weighting": "distance"}
each_kind = pytest.mark.parametrize("kind", [PAPERS, {}], ids=["paper", "default"])


def loop(agent, env, steps):
    observation, log = env.reset(seed=0)[0], []
    for _ in range(steps):
        action = agent.act(observation)
        reached, reward, terminated, truncated, _ = env.step(action)
        agent.update(observation, action, reward, reached, terminated)
        log.append((observation, action, reward, reached, terminated))
        observation = env.reset()[0] if terminated or truncated else reached
    return dict(zip(COLUMNS, map(np.array, zip(*log, strict=True)), strict=True))


def path_length(agent):
    env = gym.make("CliffWalking-v1")
    observation = env.reset()[0]
    for steps in range(1, 50):
        observation, _, terminated, _, _ = env.step(agent.eval().act(observation))
        if terminated:
            return steps
    return None


def forest_log(count, seed=0):
    random = np.random.default_rng(seed)
    state, action = random.integers(3, size=count), random.integers(2, size=count)
    reached = (FOREST["P"][action, state].cumsum(-1) < random.random((count, 1))).sum(-1)
    return dict(zip(COLUMNS, (state, action, FOREST["R"][state, action], reached, state < 0), strict=True))


def state_of(agent):
    return {name: value.tolist() for name, value in agent.state_dict().items()}


@each_kind
def test_it_finds_the_shortest_path_along_the_cliff_and_again_from_the_log(kind):
    env = gym.make("CliffWalking-v1")
    agent = MEMQ(env.observation_space, env.action_space, **kind)
    log = loop(agent, env, 20_000)
    fitted = MEMQ(48, 4, **kind).fit(log)
    assert (path_length(agent), path_length(fitted)) == (13, 13)
    assert fitted.q_values[36].max().item() == pytest.approx(-(1 - 0.95**13) / 0.05, rel=1e-2)


@each_kind
@pytest.mark.parametrize("count", [1, 127, 20_000])
def test_no_sample_is_dropped(count, kind):
    log, agent = forest_log(count), MEMQ(3, 2, **kind)
    agent.update(**log)
    expected = np.zeros((3, 2, 4), int)
    np.add.at(expected, (log["observation"], log["action"], log["next_observation"]), 1)
    assert agent.counts.to_dense().tolist() == expected.tolist()
    assert agent.ptt.numpy() == pytest.approx(expected[..., :3] / expected.sum(-1, keepdims=True).clip(1))
    assert agent.q_values.any() == log["reward"].any()


@each_kind
def test_fit_gives_q_star_of_the_counted_model(kind):
    agent, q = MEMQ(3, 2, gamma=0.9, **kind).fit(forest_log(20_000)), np.zeros((3, 2))
    for _ in range(300):
        q = FOREST["R"] + 0.9 * agent.ptt.numpy() @ q.max(-1)
    assert agent.q_values.numpy() == pytest.approx(q, rel=2e-3)
    assert (agent.q_tables.shape[1:], agent.weights.sum().item()) == ((3, 2), pytest.approx(1))


@settings(max_examples=10)
@given(st.lists(st.integers(0, 300), max_size=4), st.sampled_from([PAPERS, {}]))
def test_neither_batching_nor_looking_changes_what_it_learns(cuts, kind):
    log, single, batched = forest_log(300), MEMQ(3, 2, **kind), MEMQ(3, 2, **kind)
    for row in zip(*(column.tolist() for column in log.values()), strict=True):
        single.update(*row)
    for part in np.split(np.arange(300), sorted(cuts)):
        batched.update(*(torch.as_tensor(column[part]) for column in log.values()))
        assert batched.q_values.isfinite().all()
    assert state_of(single) == state_of(batched)
    assert [single.act(state) for state in log["observation"].tolist()] == batched.act(log["observation"]).tolist()


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table, lambda log: pd.DataFrame(log).to_records()])
def test_fit_takes_any_table(form):
    log = forest_log(200)
    expected = state_of(MEMQ(3, 2).fit(TensorDict(log, batch_size=[200])))
    assert state_of(MEMQ(3, 2).fit(form(log))) == expected


def through_state_dict(agent, kind):
    file, other = io.BytesIO(), torch.nn.Sequential(MEMQ(3, 2, seed=9, **kind))
    torch.save(torch.nn.Sequential(agent).state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return other[0]


@each_kind
@pytest.mark.parametrize(
    "moved",
    [
        through_state_dict,
        lambda agent, _: pickle.loads(pickle.dumps(agent)),
        lambda agent, _: pickle.loads(ForkingPickler.dumps(agent)),
        lambda agent, _: copy.deepcopy(agent),
        lambda agent, _: agent.to("cpu", torch.float16).double().float(),
        lambda agent, _: agent.share_memory(),
    ],
)
def test_it_acts_and_learns_the_same_after_it_was_moved(moved, kind):
    agents = [MEMQ(3, 2, **kind), MEMQ(3, 2, **kind)]
    for agent in agents:
        agent.update(**forest_log(1000))
        agent.act(2, mask=[0, 1])
    agents[1], seen = moved(agents[1], kind), []
    for agent in agents:
        before = agent.q_values.tolist(), [agent.act(step % 3) for step in range(50)]
        agent.update(**forest_log(700, seed=1))
        seen.append((before, agent.q_values.tolist(), agent.eval().act([0, 1, 2]).tolist()))
    assert seen[0] == seen[1]


def test_a_shared_agent_sees_what_the_other_learns_and_a_copy_does_not():
    agent = MEMQ(3, 2).share_memory()
    shared, copied = pickle.loads(ForkingPickler.dumps(agent)), copy.deepcopy(agent)
    agent.fit(forest_log(500))
    assert shared.q_values.equal(agent.q_values)
    assert not copied.q_values.any()
    assert agent.double().q_values.dtype == torch.float64


@pytest.mark.parametrize(
    ("other", "cause"),
    [(MEMQ(4, 2, **PAPERS), "same spaces"), (MEMQ(3, 2, cousins=[], weighting="distance"), "same cousins")],
)
def test_a_state_that_does_not_fit_is_refused_whole(other, cause):
    agent = MEMQ(3, 2, **PAPERS).fit(forest_log(50))
    before = state_of(agent)
    with pytest.raises(InputError, match=cause):
        agent.load_state_dict(other.state_dict())
    with pytest.raises(InputError, match="format 7"):
        agent.load_state_dict(agent.state_dict() | {"learned.format": torch.tensor(7)})
    assert state_of(agent) == before


@each_kind
def test_a_masked_action_is_neither_taken_nor_counted_on(kind):
    agent = MEMQ(2, 2, gamma=0.5, initial_value=100, **kind)
    assert {agent.act(1, mask=np.array([0, 1], np.int8)) for _ in range(50)} == {1}
    assert agent.act(np.ones(50, int)).all()
    agent.update([0, 1] * 2000, [0, 1] * 2000, [0.0, -2.0] * 2000, [1, 1] * 2000, [False, True] * 2000)
    assert agent.q_tables[0, 0, 0].item() == pytest.approx(-1, abs=0.01)
    assert agent.eval().act(torch.tensor([0, 0]), mask=torch.eye(2)).tolist() == [0, 1]


SPACES = [
    spaces.Discrete(3, start=-1),
    spaces.MultiDiscrete([[2, 3], [2, 2]]),
    spaces.MultiBinary(2),
    spaces.Tuple([spaces.Discrete(2), spaces.MultiDiscrete([2, 3]), spaces.Box(0, 1, (1,))]),
    spaces.Box(-2, 0.3, (2,)),
    spaces.Box(0, 255, (1,), np.uint8),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_any_space_serves_for_observations_and_actions(space):
    space.seed(0)
    agent, observations = MEMQ(space, space, gamma=0, bins=3), [space.sample() for _ in range(20)]
    actions = [agent.act(observation) for observation in observations]
    assert all(space.contains(action) for action in actions)
    agent.update(observations[0], actions[0], 5.0, observations[1], True)
    agent.update(observations[1:], actions[1:], np.zeros(19), observations[1:])
    assert agent.counts.sum() == 20
    assert agent.state_of(observations).tolist() == [agent.state_of(one).item() for one in observations]
    assert agent.counts.to_dense()[agent.state_of(observations[0]), agent.state_of(actions[0]), -1] == 1


def test_a_box_is_cut_evenly_or_where_it_is_told():
    box = spaces.Box(np.float32([0, -np.inf]), np.float32([1, np.inf]))
    agent = MEMQ(box, 2, bins=[4, [-10, 10]])
    assert agent.state_of([[0, -11], [0.3, 0], [1, 1e9]]).tolist() == [0, 4, 11]
    with pytest.warns(UserWarning, match=r"dimensions \[1\] have no bound"):
        assert MEMQ(box, 2, bins=2).state_of([[0.6, -0.1], [0.4, 0.1]]).tolist() == [2, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observation": 3}, "observation=3: it is outside its space, 0…2."),
        ({"next_observation": -1}, "next_observation=-1: it is outside"),
        ({"observation": 0.5}, "observation=0.5: it is outside"),
        ({"observation": "a"}, "observation='a': it is no number"),
        ({"action": 2}, "action=2: it is outside its space, 0…1."),
        ({"reward": float("nan")}, "reward=nan: it must be finite"),
        ({"reward": None}, "reward=None: it is no number"),
        ({"terminated": 2}, "terminated=2: it must be true or false"),
        ({"reward": [1, 2]}, "reward has the shape [2], and observation holds a batch of []"),
        (forest_log(300) | {"reward": np.r_[np.zeros(299), np.inf]}, "reward[299]=inf"),
        (
            forest_log(300) | {"action": np.zeros(299)},
            "action has the shape [299], and observation holds a batch of [300]",
        ),
        ({"mask": [1, 0], "next_mask": [0, 0]}, "next_mask=[0, 0]: each flag"),
    ],
)
def test_a_bad_sample_is_named_and_leaves_the_agent_as_it_was(change, message):
    agent, sample = MEMQ(3, 2).fit(forest_log(20)), dict(zip(COLUMNS, (0, 0, 1.0, 1, False), strict=True)) | change
    before = state_of(agent)
    for call in (lambda: agent.update(**sample), lambda: agent.fit(sample)):
        with pytest.raises(InputError) as refusal:
            call()
        assert str(refusal.value).startswith(message)
    assert state_of(agent) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observation_space": 0}, "observation_space=0"),
        ({"observation_space": (1000,) * 3}, "1,000,000,000 elements"),
        ({"observation_space": 2**24, "action_space": 2**20}, "GB are free"),
        ({"action_space": spaces.Text(3)}, "action_space holds a Text"),
        ({"observation_space": spaces.Box(0, 1, (2,)), "bins": [3]}, "has 2 real dimensions"),
        ({"gamma": 1}, "gamma=1"),
        ({"epsilon": 2}, "epsilon=2"),
        ({"cousins": [2]}, "give a list of cousins"),
        ({"weighting": "near"}, "weighting=near"),
        ({"taus": 1}, "Did you mean tau"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        MEMQ(**{"observation_space": 3, "action_space": 2} | arguments)


@pytest.mark.parametrize("categorical", [False, True])
def test_it_is_the_policy_of_a_torchrl_collector_and_learns_from_its_batches(categorical):
    from torchrl.collectors import Collector
    from torchrl.envs import GymEnv

    env = GymEnv("CliffWalking-v1", categorical_action_encoding=categorical)
    agent = MEMQ(env.observation_spec, env.action_spec)
    for batch in Collector(env, agent, frames_per_batch=150, total_frames=300, auto_register_policy_transforms=False):
        agent.fit(batch)
    assert agent.counts.sum() == 300
    assert agent.ptt[36, 0, 24] == 1
    assert agent.q_values[36, 1] < -50 < agent.q_values[36, 0] + 200
