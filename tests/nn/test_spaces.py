"""Spaces of every kind mean the same to the modules, the command line and twins."""

import itertools
import math
import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchmemq
from torchmemq import MEMQ, InputError, MixedMEMQ, Twin
from torchmemq.qlearning.envs.external.seat import Seat

INTEGER_TYPES = [np.int8, np.uint8, np.int16, np.uint16, np.int32, np.uint32, np.int64, np.uint64]


@st.composite
def whole_spaces(draw):
    """A space of whole numbers, with all its elements. Its start may be at either end of its type."""
    kind, dtype = (
        draw(st.sampled_from([Discrete, MultiDiscrete, MultiBinary, Box])),
        draw(st.sampled_from(INTEGER_TYPES)),
    )
    shape = () if kind is Discrete else draw(st.sampled_from([(1,), (2,), (1, 2)]))
    sizes = [2 if kind is MultiBinary else draw(st.sampled_from([1, 2, 3, 13])) for _ in range(math.prod(shape))]
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max - 13
    starts = [0 if kind is MultiBinary else draw(st.sampled_from([least, 0, 1, most])) for _ in sizes]
    ranges = [range(start, start + size) for start, size in zip(starts, sizes, strict=True)]

    def array(values):
        return np.array(values, np.int8 if kind is MultiBinary else dtype).reshape(shape)

    if kind is Discrete:
        return Discrete(sizes[0], start=dtype(starts[0]), dtype=dtype), [dtype(value) for value in ranges[0]]
    elements = list(map(array, itertools.product(*ranges)))
    if kind is MultiDiscrete:
        return MultiDiscrete(array(sizes), dtype, start=array(starts)), elements
    return MultiBinary(shape) if kind is MultiBinary else Box(elements[0], elements[-1], dtype=dtype), elements


def nested(members):
    def of(kind, pairs):
        spaces, elements = zip(*pairs, strict=True)
        together = list(itertools.islice(itertools.product(*elements), 401))
        if kind is Tuple:
            return Tuple(spaces), together
        return Dict(**dict(zip("ba", spaces, strict=False))), [dict(zip("ba", one, strict=False)) for one in together]

    return st.builds(of, st.sampled_from([Tuple, Dict]), st.lists(members, min_size=1, max_size=2))


REAL = st.just((Box(-1, 1, (1,)), [np.float32([value]) for value in np.arange(-0.9, 1, 0.2)]))


@settings(max_examples=60)
@given(st.recursive(whole_spaces() | REAL, nested, max_leaves=3))
def test_distinct_elements_get_distinct_numbers_and_every_action_is_played_within_its_space(drawn):
    space, elements = drawn
    assume(len(elements) <= 400)
    numbers, seat = list(range(len(elements))), Seat(space, space, "It")
    observer, actor = MEMQ(space, 1, cousins=[]), MEMQ(1, space).eval()
    assert observer.state_of(elements).tolist() == numbers
    assert [int(observer.state_of(element)) for element in elements] == numbers
    assert [seat.read(element, {})[0] for element in elements] == numbers
    for actions in ([actor.act(0, mask=flags) for flags in np.eye(len(numbers))], list(map(seat.action, numbers))):
        assert all(map(space.contains, actions))
        assert observer.state_of(actions).tolist() == numbers


def test_an_integer_box_gets_the_bins_that_are_asked_for():
    assert MEMQ(Box(0, 11, (1,), int), 2, bins=3).state_of([[0], [3], [4], [11]]).tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    ("space", "seen", "states", "remark"),
    [
        (Box(0, np.inf, (1,), np.int64), [0, 1, 5, 9, 10**12], [0, 1, 5, 9, 9], "only 10 whole numbers"),
        (Box(-np.inf, np.inf, (1,), np.int32), [-99, -3, 0, 1, 99], [0, 1, 4, 5, 9], "only 10 whole numbers"),
        (Box(0, 10**7 - 1, (1,), int), [0, 10**6], [0, 1], "too many whole numbers"),
    ],
)
def test_an_integer_box_that_cannot_be_exact_says_so_in_both_modules(space, seen, states, remark):
    with pytest.warns(UserWarning, match=remark):
        assert MEMQ(space, 2).state_of(np.array(seen)[:, None]).tolist() == states
    with pytest.warns(UserWarning, match=remark):
        MixedMEMQ((space, space), (2, 2))


def test_a_grid_worlds_real_box_gets_a_bin_for_each_whole_number_or_a_message_that_names_bins():
    with pytest.warns(UserWarning, match="a bin for each whole number"):
        agent = MEMQ(Box(-1, 1, (8,)), 1, cousins=[])
    assert agent.state_of([[-1] * 8, [-1] * 7 + [0], [1] * 8]).tolist() == [0, 1, 3**8 - 1]
    with pytest.raises(InputError, match="fewer bins"):
        MEMQ(Box(-1, 7, (9,)), 1)


MASKED = Dict(queue=Discrete(2), link=Discrete(2), action_mask=MultiBinary(3))


class Shop(gymnasium.Env):
    """The action that equals the queue pays 1. The last would pay 9, and is not allowed."""

    observation_space, action_space = MASKED, Dict(order=Box(0, 2, (1,), int))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.queue, link = self.np_random.integers(2, size=2).tolist()
        return {"queue": self.queue, "link": link, "action_mask": np.int8([1, 1, 0])}, {}

    def step(self, action):
        reward = {self.queue: 1.0, 2: 9.0}.get(int(action["order"][0]), 0.0)
        return self.reset()[0], reward, False, False, {}


gymnasium.register("Shop-v0", Shop)
SEEN = [{"queue": queue, "link": 0, "action_mask": np.int8([1, 1, 0])} for queue in (0, 1)]


def test_a_dict_has_its_parts_in_its_own_order_and_its_mask_is_followed():
    env, agent = Shop(), MEMQ(MASKED, Shop.action_space, gamma=0.5, epsilon=1)
    seen, _ = env.reset(seed=0)
    for _ in range(200):
        reached, reward, *_ = env.step(action := agent.act(seen))
        agent.update(seen, action, reward, seen := reached)
    assert agent.state_of(SEEN).tolist() == [0, 2]
    assert agent.eval().act(SEEN)["order"].tolist() == [[0], [1]]
    assert agent.q_values[0, 0].item() == pytest.approx(2, abs=0.01)
    with pytest.raises(InputError, match=r"keys \['queue', 'link'\]"):
        agent.act(SEEN[0] | {"goal": 1})


def shops_step(observation, action, rng):
    order = int(action["order"][0])
    return None if order == 2 else (observation, float(order == observation["queue"]), False)


@pytest.mark.parametrize("simulator", [Shop(), shops_step])
def test_a_twin_has_the_same_dicts(simulator):
    agent = MEMQ(MASKED, Shop.action_space, twins=[Twin(simulator, 200)]).eval()
    assert [agent.act(seen)["order"].tolist() for seen in SEEN] == [[0], [1]]


def test_a_stored_run_takes_and_gives_the_same_dicts(tmp_path, no_yardsticks):
    brief = {"trainer": {"steps": 40, "streams": 4, "report": False}, "evaluation": {"count": 1, "episodes": 2}}
    env = {"name": "gym", "id": "Shop-v0", "episode_steps": 10}
    torchmemq.run(torchmemq.configure("memq", env, gamma=0.5, runs=1, wandb={"mode": "disabled"}, **brief), tmp_path)
    assert [torchmemq.load_policy(tmp_path).act(seen)["order"].tolist() for seen in SEEN] == [[0], [1]]


def test_a_run_of_an_earlier_release_keeps_the_ten_bins_of_its_integer_box():
    from torchmemq.core.settings.migration import completed

    exact = completed({"env": {"name": "gym"}, "messages": {}})["env"]["exact_integers"]
    assert Seat(Box(0, 12, (1,), int), Discrete(2), "It", exact_integers=exact).states.size == 10


def test_an_action_with_parts_takes_a_mask_for_each():
    agent = MEMQ(1, MultiDiscrete([2, 3]), epsilon=1)
    for mask in ((np.int8([0, 1]), np.int8([1, 0, 1])), [0, 1, 1, 0, 1]):
        assert {tuple(agent.act(0, mask).tolist()) for _ in range(30)} == {(1, 0), (1, 2)}


def test_a_twin_whose_steps_contradict_its_declared_model_is_sampled():
    class Windy(gymnasium.Env):
        """Its ``P`` says that a step pays 1, and it pays 3."""

        observation_space, action_space = Discrete(1), Discrete(1)

        def __init__(self, pays):
            self.P, self._pays = {0: {0: [(1.0, 0, 1.0, True)]}}, pays

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return 0, self._pays, True, False, {}

    with pytest.warns(UserWarning, match="sampled, since its declared model P does not have"):
        assert MEMQ(1, 1, twins=[Twin(Windy(3.0), 50)]).q_values.item() == pytest.approx(3)
    with warnings.catch_warnings(action="error"):
        assert MEMQ(1, 1, twins=[Twin(Windy(1.0), 50)]).q_values.item() == pytest.approx(1)


def test_a_fickle_taxi_is_not_taken_for_the_plain_one():
    with pytest.warns(UserWarning, match="The twin is sampled"):
        MEMQ(500, 6, twins=[Twin(gymnasium.make("Taxi-v4", fickle_passenger=True), 5000)])


def test_unnamed_twins_have_one_name_each_and_may_know_nothing():
    agent = MEMQ(2, 2, twins=[MEMQ(2, 2), MEMQ(2, 2)])
    assert agent.cousin_names[:2] == ["twin_1", "twin_2"]
    assert {"move_weight_twin_1", "move_weight_twin_2"} <= agent.measures().keys()
    assert torch.equal(agent.q_values, torch.zeros(2, 2))
