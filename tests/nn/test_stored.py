"""A module's stored state holds what its tables mean, and it behaves as torch's modules do."""

import copy
import pickle
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from test_module import forest_log

from torchmemq import MEMQ, InputError, MixedMEMQ, PowerCousin, StructureCousin
from torchmemq.nn.spaces import Space

UNIT = Box(0, 1, (1,))


@pytest.mark.parametrize(
    ("stored", "loading", "difference"),
    [
        (MEMQ(UNIT, 2, bins=[[0.5]]), MEMQ(UNIT, 2, bins=[[0.9]]), "cut at 0, 0.5, 1, and this one cut at 0, 0.9, 1"),
        (MEMQ(2, Discrete(2)), MEMQ(2, Discrete(2, start=1)), "action is 0…1, and this one 1…2"),
        (MEMQ(Dict(a=Discrete(2), b=Discrete(2)), 2), MEMQ(Dict(b=Discrete(2), a=Discrete(2)), 2), "is a 0…1; b 0…1"),
        (MEMQ(2, 2), MEMQ(2, 2, weighting="distance"), "weighting is evidence"),
        (MixedMEMQ((2, 2), (2, 2)), MixedMEMQ({0: 2, "x": 2}, {0: 2, "x": 2}), "agents are 0, 1, and these 0, 'x'"),
        (MixedMEMQ((2, 2), (2, 2)), MixedMEMQ((2, 2), (2, 2), leader="exact"), "leader is context"),
    ],
    ids=["bins", "start", "keys", "weighting", "agents", "leader"],
)
@pytest.mark.parametrize("strict", [True, False])
def test_tables_of_another_meaning_are_refused_as_torch_refuses_another_shape(stored, loading, difference, strict):
    with pytest.raises(RuntimeError, match=f"loading state_dict .*{difference}") as refusal:
        loading.load_state_dict(stored.state_dict(), strict=strict)
    assert isinstance(refusal.value, InputError)


def earlier():
    return MEMQ(3, 2).fit(forest_log(50, seed=1))


@pytest.mark.parametrize(
    ("stored", "loading", "missing", "unexpected"),
    [
        ({"twins": [earlier()]}, {}, [], ["cousins.twin"]),
        ({}, {"twins": [earlier()]}, ["cousins.twin"], []),
        ({"gamma": 0.5}, {"gamma": 0.9}, ["gamma=0.9"], ["gamma=0.5"]),
        ({"cousins": [PowerCousin(2)]}, {"cousins": [PowerCousin(3)]}, ["cousins.order 3"], ["cousins.order 2"]),
    ],
)
def test_other_cousins_or_another_gamma_are_keys_that_only_strict_loading_refuses(stored, loading, missing, unexpected):
    state, agent = MEMQ(3, 2, epsilon=0.7, **stored).fit(forest_log(2000)).state_dict(), MEMQ(3, 2, **loading)
    before = agent.state_dict()
    with pytest.raises(RuntimeError, match=(missing + unexpected)[0]):
        agent.load_state_dict(state)
    torch.testing.assert_close(agent.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(RuntimeError, match=(missing + unexpected)[0]):
        torch.nn.Sequential(copy.deepcopy(agent)).load_state_dict({f"0.{key}": value for key, value in state.items()})
    report = agent.load_state_dict(state, strict=False)
    assert list(report) == [[f"learned.{key}" for key in keys] for keys in (missing, unexpected)]
    torch.testing.assert_close(agent.q_values, MEMQ(3, 2, **loading).fit(forest_log(2000)).q_values, rtol=0.01, atol=0)
    assert agent.epsilon == 0.7


def test_a_key_too_many_or_too_few_is_reported():
    state, agent = MEMQ(3, 2).fit(forest_log(50)).state_dict(), MEMQ(3, 2)
    lacking = {key: value for key, value in state.items() if key != "learned.steps"}
    assert agent.load_state_dict(lacking, strict=False).missing_keys == ["learned.steps"]
    assert agent.counts.sum() == 0
    assert agent.load_state_dict(state | {"learned.x": torch.ones(1)}, strict=False).unexpected_keys == ["learned.x"]
    assert agent.counts.sum() == 50


def team_of(names, **options):
    actions = {"a": 2, "b": 3}
    return MixedMEMQ(dict.fromkeys(names, 1), {name: actions[name] for name in names}, **options)


def taught(team):
    """Agent a is paid for its action 0, and b for its action 2."""
    seen, draw = {"a": [0] * 150, "b": [0] * 150}, np.random.default_rng(0).integers
    actions = {"a": draw(2, size=150), "b": draw(3, size=150)}
    team.update(seen, actions, {"a": actions["a"] == 0, "b": actions["b"] == 2}, seen, True)
    return team.eval()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"neighbours": {"a": ["b"], "b": []}, "twins": [taught(team_of("ab"))]},
        {"context": lambda seen, actions: {"a": actions["b"], "b": actions["a"]}},
        {"leader": "exact", "cousins": {"a": [PowerCousin(2)], "b": [PowerCousin(3)]}},
    ],
    ids=["plain", "twin", "context", "exact"],
)
def test_agents_keep_their_policies_in_another_order_and_go_on_alike(options):
    stored, team = taught(team_of("ab", **options)), team_of("ba", **options).eval()
    team.load_state_dict(stored.state_dict())
    assert team.act({"a": 0, "b": 0}) == {"a": 0, "b": 2}
    assert team.act((0, 0)) == (2, 0)
    torch.testing.assert_close(taught(team).q_values, taught(stored).q_values, rtol=0, atol=0)


def test_a_team_takes_the_samples_of_one_with_another_gamma():
    seen, team = {0: [0] * 200, 1: [0] * 200}, MixedMEMQ((1, 1), (1, 1), gamma=0.5)
    team.update(seen, seen, np.ones(200), seen)
    (other := MixedMEMQ((1, 1), (1, 1), gamma=0.75)).load_state_dict(team.state_dict(), strict=False)
    assert other.q_values[0].max().item() == pytest.approx(4, abs=0.05)


def test_a_released_state_keeps_the_ten_bins_of_its_integer_box_also_when_it_is_stored_again():
    space = Box(0, 12, (1,), int)
    log = {"observation": [[12]], "action": [1], "reward": [5.0], "next_observation": [[0]], "terminated": [True]}
    state = MEMQ(space, 2, bins=10).fit(log).state_dict() | {"learned.format": torch.tensor(1)}
    del state["learned.meaning"], state["learned.epsilon.float64"]
    for _ in range(2):
        agent = MEMQ(space, 2)
        agent.load_state_dict(state)
        assert agent.q_values[agent.state_of([12]), 1].item() == 5
        assert len(agent.q_values) == 10 < Space(space, "observation", None).size
        state = agent.state_dict()


def test_no_stored_tensor_is_float64_and_no_digit_is_lost():
    agent = MEMQ(3, 2).fit(forest_log(50))
    agent.update(0, 0, 0.1, 0)
    for module in (agent, taught(team_of("ab"))):
        assert torch.float64 not in {value.dtype for value in module.state_dict().values()}
    (loaded := MEMQ(3, 2)).load_state_dict(agent.state_dict())
    assert loaded._learning.waiting == [[0, 0, -0.1, 0]]


def test_a_shared_copy_that_had_samples_waiting_follows_the_shared_table():
    agent = MEMQ(1, 2, gamma=0).share_memory()
    agent.update([0, 0], [0, 1], [1.0, 0.0], [0, 0])
    shared = pickle.loads(ForkingPickler.dumps(agent)).eval()
    assert shared.act(0) == 0
    agent.update([0] * 300, [1] * 300, [9.0] * 300, [0] * 300)
    assert shared.act(0) == 1


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")], ids=["inference", "autocast"])
def test_a_mode_of_torch_changes_nothing(mode):
    def taught_agent():
        agent = copy.deepcopy(MEMQ(12, 2, cousins=[StructureCousin([3, 4])]))
        state = np.arange(200) % 12
        agent.update(state, state % 5 % 2, np.sin(np.arange(200)), np.roll(state, 5))
        return agent, agent.q_values

    with mode():
        agent, values = taught_agent()
    assert values.equal(taught_agent()[1])
    agent.update(**forest_log(300))
    assert agent.counts.sum() == 500


def test_a_compiled_agent_can_be_pickled(monkeypatch):
    # The compiler takes seconds to import. What it leaves in a module is a function that cannot be pickled.
    monkeypatch.setattr(torch, "compile", lambda function, **_: lambda *given: function(*given))
    agent = MEMQ(3, 2).fit(forest_log(50))
    agent.compile()
    assert pickle.loads(pickle.dumps(agent)).q_values.equal(agent.q_values)
