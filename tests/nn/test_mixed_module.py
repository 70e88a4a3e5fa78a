"""``MixedMEMQ`` in a user's own loop."""

import copy
import pickle

import numpy as np
import pytest
import torch
from tensordict import TensorDict
from toy_envs import Doorway, both_at_the_door

from torchmemq import InputError, MixedMEMQ

SPACES = {"a": 2, "b": 2}, {"a": 2, "b": 3}
AT_THE_DOOR = {"a": 1, "b": 1}


def taught(team, episodes, first=0):
    env = Doorway()
    for episode in range(first, first + episodes):
        seen, _ = env.reset(seed=episode)
        while env.agents:
            actions = team.act({name: seen[name] for name in env.agents})
            reached, rewards, ended, _, _ = env.step(actions)
            team.update(seen, actions, rewards, reached, ended)
            seen = reached
    return team


@pytest.fixture(scope="module")
def team():
    return taught(MixedMEMQ(*SPACES, coordinated=both_at_the_door), 200)


def test_unlike_agents_that_leave_learn_to_take_turns_at_the_door(team):
    team = copy.deepcopy(team).eval()
    assert list(team.act(AT_THE_DOOR).values()).count(1) == 1
    assert team.act({"a": 1}) == {"a": 1}
    assert team.act({"a": 0, "b": 1})["b"] == 1
    assert team.act({}) == {}
    assert team.q_values["a"].shape == (2, 2, 4)
    assert team.measures()["coordinated_share"] == pytest.approx(1 / 8, abs=0.04)


def test_it_goes_on_alike_after_looking_saving_and_pickling(team):
    loaded, looked = MixedMEMQ(*SPACES, coordinated=both_at_the_door, seed=5), copy.deepcopy(team)
    loaded.load_state_dict(team.state_dict())
    looked.measures()
    copies = [copy.deepcopy(team), loaded, looked, pickle.loads(pickle.dumps(team)).share_memory()]
    first, *others = (taught(own, 70, 200).state_dict() for own in copies)
    for other in others:
        torch.testing.assert_close(first, other, rtol=0, atol=0)


def test_batches_tensors_and_tensordicts_get_the_actions_of_single_steps(team):
    team, batch = copy.deepcopy(team).eval(), {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}
    singly = [team.act({"a": a, "b": b}) for a, b in zip(*batch.values(), strict=True)]
    nested = team(TensorDict({name: {"observation": torch.tensor(own)} for name, own in batch.items()}, [4]))
    for name in batch:
        assert team.act(batch)[name].tolist() == nested[name, "action"].tolist() == [own[name] for own in singly]


def test_masks_hold_in_training_and_after_it(team):
    team, masks = copy.deepcopy(team), {"a": [1, 0], "b": [0, 1, 1]}
    # A context that was seldom met counts as the worst. So b is first seen to go alone, whoever usually does.
    at_the_door, goes_alone = {"a": [1] * 100, "b": [1] * 100}, {"a": [0] * 100, "b": [1] * 100}
    team.update(at_the_door, goes_alone, goes_alone, {"a": [0, 0, 1, 1] * 25, "b": [0, 1] * 50})
    assert team.eval().act(AT_THE_DOOR, masks) == {"a": 0, "b": 1}
    chosen = team.train().act({name: [1] * 200 for name in masks}, masks)
    assert (set(chosen["a"]), set(chosen["b"])) == ({0}, {1, 2})
    assert team.eval().act(AT_THE_DOOR) == {"a": 0, "b": 1}


def test_fit_finds_the_best_joint_action_of_a_log():
    payoff, (a, b) = (
        np.array([[11, -30, 0], [-30, 7, 6], [0, 0, 5]]),
        np.random.default_rng(0).integers(3, size=(2, 400)),
    )
    columns = {"observation": 0 * a, "reward": payoff[a, b], "next_observation": 0 * a, "terminated": 0 * a}
    team = MixedMEMQ({0: 1, 1: 1}, {0: 3, 1: 3}, gamma=0.5).fit(
        {0: columns | {"action": a}, 1: columns | {"action": b}}
    )
    assert team.eval().act({0: 0, 1: 0}) == {0: 0, 1: 0}


@pytest.mark.parametrize(
    ("place", "wrong", "message"),
    [
        (0, 1, "observations=1: give a dict by agent"),
        (0, {"a": 1}, "observations lacks 'b'"),
        (1, {"a": 2, "b": 0}, "Agent 'a': action=2: it is outside its space"),
        (1, {"a": 0, "c": 0}, "actions has the agent 'c'"),
        (2, {"a": 0.0, "b": float("nan")}, "Agent 'b': reward=nan"),
        (3, {"a": [1, 1], "b": 1}, "Agent 'a': next_observation has the shape"),
    ],
)
def test_a_wrong_step_is_refused_and_leaves_the_agents_as_they_were(team, place, wrong, message):
    step, before = [AT_THE_DOOR] * 4, team.state_dict()
    step[place] = wrong
    with pytest.raises(InputError, match=message):
        team.update(*step)
    torch.testing.assert_close(before, team.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"interchangeable": True}, "spaces differ"),
        ({"contexts": 5}, "contexts=5: it counts"),
        ({"context": max, "contexts": 99}, "contexts=99: a context has from 1 to 32"),
        ({"coordinated": True}, "give a function"),
        ({"gamma": 1}, "gamma=1"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        MixedMEMQ(*SPACES, **arguments)
