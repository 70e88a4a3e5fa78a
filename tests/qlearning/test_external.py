import warnings

import gymnasium
import numpy as np
import pytest
import torch
import toy_envs  # noqa: F401 - registers Corridor-v0
from gymnasium.utils.env_checker import check_env
from helpers import STATIONS, make_env, small
from reference import joint_cost

import torchmemq
from torchmemq import InputError, compose, train

DOORWAY = {"name": "pettingzoo", "id": "toy_envs:Doorway", "coordinated": "toy_envs:both_at_the_door"}


def test_memq_finds_the_thirteen_step_path_of_cliff_walking():
    result = train(
        compose("algo=memq", "env=gym", "env.id=CliffWalking-v1", "runs=1", "trainer.steps=1000", "evaluation.count=1")
    )
    assert result.metrics["start_value"]["mean"] == pytest.approx(-(1 - 0.95**13) / 0.05)
    assert result.metrics["episode_reward"]["mean"] == -13
    env, policy = gymnasium.make("CliffWalking-v1"), result.policy()
    state, _ = env.reset(seed=0)
    for _ in range(13):
        state, _, arrived, *_ = env.step(policy.act(state))
    assert arrived


@pytest.mark.parametrize("name", ["FrozenLake-v1", "Taxi-v4"])
def test_memq_comes_within_two_percent_of_the_optimal_start_value(name, no_yardsticks):
    metrics = train(compose("algo=memq", "env=gym", f"env.id={name}", "runs=1", "evaluation.count=1")).metrics
    assert metrics["regret"]["mean"] <= 0.02


def test_the_model_of_frozen_lake_has_its_published_value():
    metrics = train(small("exact", {"name": "gym", "id": "FrozenLake-v1"}, gamma=0.99)).metrics
    assert metrics["start_value"]["mean"] == pytest.approx(0.542, abs=5e-4)


@pytest.mark.parametrize("algo", ["iq", "memq"])
def test_values_go_through_truncation_but_not_termination_with_masks_and_offsets(algo, tmp_path):
    config = small(algo, {"name": "gym", "id": "Corridor-v0"}, gamma=0.8, trainer={"steps": 600, "report": False})
    result = torchmemq.run(config, tmp_path)
    policy = torchmemq.load_policy(tmp_path)
    assert -policy.tensors["q"][0, :, :2].numpy() == pytest.approx(np.array([[5, 4], [5, 3]]), abs=0.01)
    assert policy.act((6, [0, 0])) == -1
    assert (tmp_path / "policy.csv").read_text().splitlines()[1].startswith('"(5, 0, 0)",-1,')
    assert result.metrics["episode_reward"]["mean"] == 3
    assert result.metrics["ape"]["reason"] == "the environment does not expose its model"
    assert torchmemq.evaluate(tmp_path)["episode_reward"] == result.metrics["episode_reward"]


@pytest.mark.parametrize("algo", ["scq", "mixed_memq", "central_memq"])
def test_pettingzoo_agents_coordinate_by_the_users_test(algo):
    settings = {
        "trainer": {"steps": 400},
        "estimator": {"name": "reported"},
        "evaluation": {"episodes": 200, "count": 1},
    }
    result = train(small(algo, DOORWAY, gamma=0.5, **settings))
    assert result.policy().act([1, 1], coordinated=True).count(1) == 1
    assert result.metrics["episode_reward"]["mean"] > 1.8


@pytest.mark.parametrize(
    ("algo", "env", "message"),
    [
        (
            "iq",
            {"name": "gym", "id": "CartPole-v1", "bins": [3, 3]},
            r"the observation has 4 real dimensions, and bins=\[3, 3\]",
        ),
        ("iq", {"name": "gym", "id": "FrozenLak-v1"}, "env.id=FrozenLak-v1: .*FrozenLake"),
        ("iq", {"name": "gym"}, "env.id has no default"),
        ("exact", {"name": "gym", "id": "Blackjack-v1"}, "does not expose its model"),
        ("mixed_memq", {"name": "gym", "id": "Blackjack-v1"}, "needs several agents.* memq"),
        ("mixed_memq", DOORWAY, "estimator=reported"),
        ("nearest", DOORWAY, "needs a wireless network"),
        ("iq", DOORWAY | {"id": "toy_envs:Corridor"}, "ParallelEnv"),
        ("iq", DOORWAY | {"interchangeable": True}, "spaces differ"),
    ],
)
def test_what_cannot_run_is_refused_by_name(algo, env, message):
    with pytest.raises(InputError, match=message):
        train(small(algo, env))


@pytest.mark.parametrize("scenario", ["wireless", "handover", "sites"])
def test_our_network_passes_the_checks_of_gymnasium_and_pettingzoo(scenario):
    config = compose(f"env={scenario}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from pettingzoo.test import parallel_api_test, parallel_seed_test
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(torchmemq.NetworkEnv(config), skip_render_check=True)
        parallel_api_test(torchmemq.NetworkParallelEnv(config, episode_steps=50), num_cycles=100)
        parallel_seed_test(lambda: torchmemq.NetworkParallelEnv(config, episode_steps=50))


def test_the_views_pay_minus_the_cost_and_a_masked_action_joins_the_farthest_station():
    config = small(env={"nt": 2, "stations": STATIONS, "coupling": "cochannel"})
    env, masked = torchmemq.NetworkEnv(config), 0
    for seed in range(20):
        seen, info = env.reset(seed=seed)
        far = [np.linalg.norm(np.array(STATIONS)[:, :2] - own[:2] * 10, axis=1) for own in seen]
        taken = [0 if mask[0] else (own * mask).argmax() for own, mask in zip(far, info["action_mask"], strict=True)]
        masked += any(taken)
        assert -env.step([0, 0])[1] == pytest.approx(
            joint_cost(config.env, STATIONS, seen[:, :2] * 10, taken), rel=1e-5
        )
    assert masked


def test_any_function_is_scored_against_the_oracle():
    def nearest(observation, mask):
        distance = (observation[..., None, :2] * 10.0 - torch.tensor(STATIONS)[:, :2]).norm(dim=-1)
        return distance.masked_fill(~mask, torch.inf).argmin(-1).numpy()

    config = small("nearest", {"stations": STATIONS, "coupling": "cochannel"}, runs=1)
    assert torchmemq.score(nearest, config)["regret"] == train(config).metrics["regret"]["mean"] > 0.1
    with pytest.raises(ValueError, match="cannot take action 0"):
        torchmemq.score(lambda observation, mask: mask[..., 0] * 0, config)


class Dice(gymnasium.Env):
    """Episodes of three throws. ``unseeded`` is what a reset without a seed does to the generator."""

    observation_space, action_space = gymnasium.spaces.Discrete(6), gymnasium.spaces.Discrete(2)

    def __init__(self, unseeded="goes on"):
        self.unseeded, self.seeds = unseeded, []

    def reset(self, *, seed=None, options=None):
        self.seeds.append(seed)
        if seed is not None or self.unseeded != "goes on":
            self.random = np.random.default_rng((seed or 0) if self.unseeded == "repeats" else seed)
        self.left = 3
        return int(self.random.integers(6)), {}

    def step(self, action):
        self.left -= 1
        return int(self.random.integers(6)), 0.0, self.left == 0, False, {}


gymnasium.register("Dice-v0", Dice)


@pytest.mark.parametrize(
    ("settings", "seeded"),
    [
        ({"seed_every": 8}, [True, False, False] * 2),
        ({"seed_every": 1}, [True] * 6),
        ({"kwargs": {"unseeded": "repeats"}}, [True] * 6),
        ({"kwargs": {"unseeded": "entropy"}}, [True] * 6),
    ],
)
def test_seeds_are_left_out_only_where_episodes_still_follow_from_the_last(settings, seeded):
    env = make_env(small("iq", {"name": "gym", "id": "Dice-v0"} | settings), streams=1)
    for _ in range(15):
        env.step_all([[0]])
    assert [seed is not None for seed in env._copies[0].unwrapped.seeds] == seeded


@pytest.mark.parametrize("episode_steps", [2, 1000])
def test_a_copy_is_put_back_through_the_episodes_since_its_seed(episode_steps):
    config = small("iq", {"name": "gym", "id": "Dice-v0", "seed_every": 8, "episode_steps": episode_steps})
    env, other, saved, shown = make_env(config, streams=1), make_env(config, streams=1), [], []
    for _ in range(30):
        saved.append({name: own.clone() for name, own in env.state_dict().items()})
        env.step_all([[0]])
        shown.append([own.tolist() for own in env.arrays])
    for first in range(20):
        other.load_state_dict(saved[first])
        for step in range(first, first + 10):
            other.step_all([[0]])
            assert [own.tolist() for own in other.arrays] == shown[step]


def test_a_run_says_how_many_episodes_reach_an_end():
    env = {"name": "gym", "id": "CliffWalking-v1", "episode_steps": 20}
    result = torchmemq.train(small("exact", env, runs=1))
    (of_random,) = result.rules()["random"]
    assert (result.metrics["terminated_share"]["mean"], of_random["terminated_share"]) == (1, 0)
