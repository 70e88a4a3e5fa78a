"""The modules in the loops of TorchRL, Gymnasium and PettingZoo."""

import copy
import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple, flatten
from pettingzoo import ParallelEnv
from torchrl.collectors import Collector, MultiSyncCollector
from torchrl.data.postprocs import MultiStep
from torchrl.envs import GymWrapper, PettingZooWrapper, SerialEnv
from walk import WALKS_VALUES, Walk, wrapped_walk

from torchmemq import MEMQ, InputError, MixedMEMQ, VectorSampler


def collector(env, policy, frames, **options):
    return Collector(
        env, policy, frames_per_batch=frames, total_frames=frames, auto_register_policy_transforms=False, **options
    )


def assert_it_has_the_walks_values(agent):
    torch.testing.assert_close(agent.q_values[:3], WALKS_VALUES, atol=0.05, rtol=0)


def test_a_collectors_padding_is_no_sample():
    agent = MEMQ((env := wrapped_walk()).observation_spec, env.action_spec, epsilon=1)
    (batch,) = collector(env, agent, 200, split_trajs=True)
    assert batch.numel() > 200 == agent.fit(batch).counts.sum()
    assert_it_has_the_walks_values(agent)


def test_rows_after_an_episodes_end_are_no_samples_and_an_unknown_key_is_named():
    agent = MEMQ((env := wrapped_walk()).observation_spec, env.action_spec)
    batch = env.rollout(3, agent)
    batch["done"][1] = True
    batch["next", "discount"] = torch.ones(3)
    with pytest.warns(UserWarning, match="has discount, which the module does not read"):
        assert agent.fit(batch).counts.sum() == 2
    log = {"observation": [0], "action": [0], "reward": [0], "next_observation": [0], "terminated": [False]}
    with pytest.warns(UserWarning, match="has weight, which is not read"):
        agent.fit(log | {"weight": [2.0], "truncated": [False]})


def test_several_steps_in_one_row_are_refused():
    agent = MEMQ((env := wrapped_walk()).observation_spec, env.action_spec)
    with pytest.raises(InputError, match="rows of up to 3 steps"):
        agent.fit(*collector(env, agent, 20, postproc=MultiStep(gamma=0.95, n_steps=3)))


class Echo(gymnasium.Env):
    """It pays for the action that equals the observation."""

    def __init__(self, space):
        self.observation_space = self.action_space = space
        if isinstance(space, Dict):
            # TorchRL puts the members of both at the root, so their keys must differ.
            self.action_space = Dict(**{key.upper(): member for key, member in space.items()})

    def reset(self, *, seed=None, options=None):
        self.seen = self.observation_space.sample()
        # TorchRL writes its encoding into a dict that it is given.
        return copy.deepcopy(self.seen), {}

    def step(self, action):
        reward = float(np.array_equal(flatten(self.action_space, action), flatten(self.observation_space, self.seen)))
        return self.reset()[0], reward, False, False, {}


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize(
    "space",
    [
        MultiDiscrete([2, 2]),
        MultiDiscrete([1, 4]),
        MultiBinary(2),
        Box(1, 4, (1,), int),
        Dict(b=Discrete(2), a=Discrete(2)),
    ],
    ids=str,
)
def test_the_specs_say_how_actions_are_encoded(space, categorical):
    space.seed(0)
    env = GymWrapper(Echo(space), categorical_action_encoding=categorical)
    agent = MEMQ(env.observation_spec, env.full_action_spec, gamma=0, cousins=[], epsilon=1, pool_actions=False)
    agent.fit(env.rollout(80, agent))
    assert agent.q_values.argmax(-1).tolist() == [0, 1, 2, 3]
    assert env.rollout(6, agent.eval())["next", "reward"].all()


def test_without_specs_the_encoding_is_refused_or_warned_of():
    with pytest.raises(InputError, match="cannot know whether the actions are"):
        wrapped_walk().rollout(1, MEMQ(4, 2))
    with pytest.warns(UserWarning, match="would take for action 0"):
        GymWrapper(Walk(), categorical_action_encoding=True).rollout(1, MEMQ(4, 2))
    # The wrapper has one switch for both encodings.
    assert wrapped_walk().rollout(1, MEMQ(Discrete(4), Discrete(2)))["action"].shape == (1, 2)


def test_batched_specs_are_a_batch():
    env = SerialEnv(3, lambda: GymWrapper(Echo(Box(0, 1, (2,)))))
    agent = MEMQ(env.observation_spec, env.action_spec, bins=2)
    assert agent.fit(env.rollout(5, agent)).counts.sum() == 15
    assert agent.q_values.shape == (4, 4)


def test_spawned_workers_have_their_own_draws_and_follow_the_learner():
    agent = MEMQ((env := wrapped_walk()).observation_spec, env.action_spec)
    workers = MultiSyncCollector([wrapped_walk] * 2, agent, frames_per_batch=300, total_frames=900)
    try:
        assert torch.multiprocessing.get_start_method() == "spawn"
        workers.set_seed(1)
        actions = []
        for batch in workers:
            actions.append(batch["action"].argmax(-1).float())
            agent.fit(batch)
            workers.update_policy_weights_()
    finally:
        workers.shutdown()
    assert not actions[0][0].equal(actions[0][1])
    # Untaught, each action is as likely. Then 0.3 of them are random, and the others go right.
    assert actions[0].mean() < 0.6 < 0.75 < actions[-1].mean(-1).min()
    assert agent.state_dict()["learned.logger.steps"] == 0
    assert_it_has_the_walks_values(agent)


def walks(mode, wrapper=lambda env: env):
    return gymnasium.vector.SyncVectorEnv(
        [lambda: wrapper(gymnasium.wrappers.TimeLimit(Walk(), 5))] * 4, autoreset_mode=mode, copy=False
    )


def nested_walk(env):
    space = Dict(place=Tuple([Discrete(4)]))
    env = gymnasium.wrappers.TransformObservation(env, lambda place: {"place": (place,)}, space)
    return gymnasium.wrappers.TransformAction(env, lambda action: action[0], Tuple([Discrete(2)]))


@pytest.mark.parametrize("wrapper", [lambda env: env, nested_walk], ids=["plain", "nested"])
@pytest.mark.parametrize("mode", gymnasium.vector.AutoresetMode)
def test_a_vector_environments_resets_are_no_samples(mode, wrapper):
    envs = walks(mode, wrapper)
    agent, sampler = MEMQ(envs.single_observation_space, envs.single_action_space, epsilon=1), VectorSampler(envs, 0)
    with warnings.catch_warnings(action="error"):
        for _ in range(100):
            agent.update(**sampler.step(agent.act(sampler.observation, sampler.mask)))
    assert agent.counts.indices().T.tolist() == [[0, 0, 0], [0, 1, 1], [1, 0, 0], [1, 1, 2], [2, 0, 1], [2, 1, 4]]
    assert_it_has_the_walks_values(agent)


@pytest.mark.parametrize("mode", gymnasium.vector.AutoresetMode)
def test_a_vector_environments_masks_are_followed(mode):
    envs = gymnasium.make_vec("Taxi-v4", 2, "sync", {"autoreset_mode": mode}, max_episode_steps=4)
    agent, sampler = MEMQ(500, 6, epsilon=1), VectorSampler(envs, 0)
    # Taxi charges 10 for each action that its mask forbids, but for a move into a wall.
    assert (
        min(sampler.step(agent.act(sampler.observation, sampler.mask))["reward"].min(initial=0) for _ in range(30))
        == -1
    )


def test_a_plain_loop_is_told_that_it_learns_resets():
    envs, agent = walks(gymnasium.vector.AutoresetMode.NEXT_STEP), MEMQ(4, 2)

    def loop():
        seen, _ = envs.reset(seed=0)
        for _ in range(16):
            seen = seen.copy()
            reached, reward, terminated, *_ = envs.step(action := np.ones(4, int))
            agent.update(seen, action, reward, seen := reached, terminated)

    with pytest.warns(UserWarning, match="VectorSampler"):
        loop()


class Channel(ParallelEnv):
    """A TX that sends alone earns its packet's worth, which it sees. If several send, each loses 1.

    With ``turnover``, ``tx_0`` leaves after two steps, and ``tx_2`` joins after one. All end after three.
    """

    possible_agents = ("tx_0", "tx_1", "tx_2")

    def __init__(self, turnover=False, late=False):
        self._turnover, self._late, self._random = turnover, late, np.random.default_rng(0)

    def observation_space(self, agent):
        return Dict(observation=Discrete(2), action_mask=MultiBinary(3))

    def action_space(self, agent):
        return Discrete(3)

    def _seen(self, names):
        self._worth = {name: int(self._random.integers(2)) for name in names}
        return {name: {"observation": worth, "action_mask": np.int8([1, 1, 0])} for name, worth in self._worth.items()}

    def reset(self, seed=None, options=None):
        self.agents, self._steps = list(self.possible_agents[: 2 if self._late else 3]), 0
        return self._seen(self.agents), {name: {} for name in self.agents}

    def step(self, actions):
        assert all(actions[name] < 2 for name in self.agents)
        senders, self._steps = [name for name in self.agents if actions[name]], self._steps + 1
        names = [*self.agents, *["tx_2"] * (self._late and self._steps == 1)]
        rewards = {
            name: 0.0 if name not in senders else -1.0 if senders[1:] else 1.0 + 2 * self._worth[name] for name in names
        }
        ended = {name: self._steps == (2 if self._turnover and name == "tx_0" else 3) for name in names}
        self.agents = [name for name in names if not ended[name]]
        return self._seen(names), rewards, ended, dict.fromkeys(names, False), {name: {} for name in names}


def spaces_of(env):
    return [{name: of(name) for name in env.possible_agents} for of in (env.observation_space, env.action_space)]


def assert_the_worthiest_sends_alone(team, names=Channel.possible_agents):
    for worthy in names:
        seen = {name: {"observation": int(name == worthy), "action_mask": np.int8([1, 1, 0])} for name in names}
        assert team.eval().act(seen) == {name: int(name == worthy) for name in names}
        assert team.q_values[worthy][1, 1, 0].item() == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(
    ("from_specs", "options"),
    [
        (True, {"categorical_actions": False}),
        (False, {}),
        (True, {"group_map": {"b": ["tx_2", "tx_0"], "a": ["tx_1"]}}),
    ],
    ids=["one-hot", "spaces", "groups"],
)
def test_a_team_acts_and_learns_in_torchrls_wrapper(from_specs, options):
    env = PettingZooWrapper(Channel(turnover=True), use_mask=True, done_on_any=False, **options)
    spaces = (env.observation_spec, env.full_action_spec) if from_specs else spaces_of(Channel())
    team = MixedMEMQ(*spaces, gamma=0, interchangeable=True, group_map=options.get("group_map"))
    (batch,) = collector(env, team, 240)
    with warnings.catch_warnings(action="error"):
        team.fit(batch)
    # In a third of the steps tx_0 has left.
    assert team.state_dict()["learned.leader.memq.ptt.successors.fields.count"].sum() == 240 * 3 - 80
    assert_the_worthiest_sends_alone(team)


def test_agents_may_join_and_leave():
    env, met = Channel(turnover=True, late=True), []
    team = MixedMEMQ(*spaces_of(env), gamma=0, coordinated=lambda seen: met.append(sorted(seen)) or True)
    for _ in range(250):
        seen, _ = env.reset()
        while env.agents:
            actions = team.act({name: seen[name] for name in env.agents})
            reached, rewards, ended, _, _ = env.step(actions)
            team.update(seen, actions, rewards, seen := reached, ended)
    assert met[:3] == [["tx_0", "tx_1"], ["tx_0", "tx_1"], ["tx_0", "tx_1", "tx_2"]]
    assert_the_worthiest_sends_alone(team)
    assert_the_worthiest_sends_alone(team, ["tx_1", "tx_2"])


def test_a_batch_with_absent_agents_teaches_what_its_single_steps_do():
    (seen, action, is_there), names = np.random.default_rng(0).integers(2, size=(3, 60, 2)), "ab"
    is_there[:, 0] = 1
    singly, batched = (MixedMEMQ(dict.fromkeys(names, 2), dict.fromkeys(names, 2)) for _ in range(2))
    for row in range(60):
        state, taken = ({names[n]: int(part[row, n]) for n in range(1 + is_there[row, 1])} for part in (seen, action))
        singly.update(state, taken, taken, state)
    state, taken, present = (
        dict(zip(names, part.T, strict=True)) for part in (np.where(is_there, seen, 99), action * is_there, is_there)
    )
    batched.update(state, taken, taken, state, present=present)
    torch.testing.assert_close(singly.state_dict(), batched.state_dict(), rtol=0, atol=0)
    assert batched.act(state, present=present)["b"].shape == (60,)
    with pytest.warns(UserWarning, match="'b' got a reward in a step in which it did not act"):
        singly.update({"a": 0}, {"a": 0}, {"a": 0.0, "b": 1.0}, {"a": 0})


@pytest.mark.parametrize("ended", [{"__all__": True}, {0: False, "__all__": np.True_}, [True, True], np.ones(2, bool)])
def test_tuples_by_agent_are_taken_and_any_flag_for_all_ends_the_episode(ended):
    team = MixedMEMQ(Tuple([Discrete(1)] * 2), Tuple([Discrete(2)] * 2))
    for _ in range(130):
        actions = team.act((0, 0))
        team.update((0, 0), actions, np.array([actions[0], 1 - actions[1]]), (0, 0), ended)
    assert team.eval().act((0, 0)) == (1, 0)
    assert team.q_values[0].max() == pytest.approx(1, abs=0.05)


def test_flags_that_mean_something_else_are_refused():
    seen = {"a": 0, "b": 1}
    team = MixedMEMQ({"a": 2, "b": 2}, {"a": 2, "b": 2}, coordinated=lambda _: {"a": False, "b": False})
    with pytest.raises(InputError, match="Return one flag for the whole team"):
        team.act(seen)
    with pytest.raises(InputError, match="terminations has the agent 'all'"):
        team.update(seen, seen, seen, seen, {"all": True})
