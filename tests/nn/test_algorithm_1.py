"""``MixedMEMQ`` as the paper's algorithm."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from plain_loop import PlainLoop

from torchmemq import Estimator, InputError, JointDecision, Leader, MixedMEMQ, PowerCousin, StructureCousin, Weighting

STATES, ACTIONS = {"a": 4, "b": 4}, {"a": 2, "b": 2}


def are_near(seen):
    return abs(seen["a"] - seen["b"]) <= 1


def walked(team, steps, seed=0):
    """Two agents on a line. Near each other they pay for equal actions, and otherwise for action 1."""
    random, seen, record = np.random.default_rng(seed), {"a": 0, "b": 3}, []
    for _ in range(steps):
        actions = team.act(seen)
        collide = are_near(seen) and actions["a"] == actions["b"]
        rewards = {name: -1.0 - 3 * collide - 0.5 * actions[name] - random.random() for name in seen}
        reached = {name: int(np.clip(seen[name] + random.integers(-1, 2), 0, 3)) for name in seen}
        team.update(seen, actions, rewards, reached)
        record.append((seen, actions, rewards, reached))
        seen = reached
    return record


def papers_team(**arguments):
    return MixedMEMQ(STATES, ACTIONS, **{"gamma": 0.5, "leader": "exact", "coordinated": are_near} | arguments)


def test_with_the_papers_parts_it_equals_a_plain_loop_of_algorithm_1(monkeypatch):
    settings = {"backup": "sampled", "updates": 1, "replay": 0, "tau": 2, "tau_scale": "never", "ensemble_scale": 100}
    team = papers_team(
        cousins={"a": [PowerCousin(2)], "b": [PowerCousin(3)]},
        gamma=0.9,
        interchangeable=True,
        rate=0.3,
        rate_power=0,
        min_visits=2,
        **settings,
    )
    ptt, walks = team._learning.memq.ptt, []
    walk = type(ptt).walk

    def recorded(self, state, action, hops, *rest):
        assert hops.tolist() == [[2, 3]]
        walks.append((state, action, walk(self, state, action, hops, *rest)))
        return walks[-1][2]

    monkeypatch.setattr(type(ptt), "walk", recorded)
    loop, kinds = PlainLoop([[True, True]] * 4, 2, 0.9, 0.3, 2, 2), set()
    for step, (seen, actions, rewards, reached) in enumerate(walked(team, 200)):
        states, next_states = tuple(seen.values()), tuple(reached.values())
        costs = [-reward for reward in rewards.values()]
        stream = states, states, are_near(seen), tuple(actions.values()), costs, next_states, next_states
        cousin_samples = zip(*(part[0].tolist() for part in walks[step]), strict=True)
        loop.step([(*stream, are_near(reached))], cousin_samples, 1 - np.exp(-step / 100))
        kinds.add((are_near(seen), are_near(reached)))

    assert len(kinds) == 4
    for plain, table in zip(loop.ensemble, team.q_values.values(), strict=True):
        assert table.flatten().tolist() == pytest.approx([-plain[pair] for pair in np.ndindex(4, 2)], rel=1e-4)
    trusted = {entry: -cost for entry, cost in loop.joint.items() if loop.visits[entry] >= 2}
    assert len(trusted) > 15
    assert team.joint_q_values == pytest.approx(trusted, rel=1e-4)


@pytest.fixture(scope="module")
def team():
    walked(team := papers_team(epsilon=1.0), 800)
    return team


def test_the_exact_table_keeps_near_agents_from_colliding(team):
    team = copy.deepcopy(team).eval()
    for a, b in itertools.product(range(4), repeat=2):
        if abs(a - b) <= 1:
            assert sorted(team.act({"a": a, "b": b}).values()) == [0, 1]
    shares = [team.measures()[f"update_share_{kind}"] for kind in ("uu", "uc", "cu", "cc")]
    assert (sum(shares), min(shares) > 0.05) == (pytest.approx(1), True)


def test_it_goes_on_alike_after_looking_saving_and_pickling(team):
    loaded, looked = papers_team(epsilon=1.0, seed=5), copy.deepcopy(team)
    loaded.load_state_dict(team.state_dict())
    looked.eval().act({"a": 0, "b": 1})
    first, *others = copies = [copy.deepcopy(team), loaded, looked.train(), pickle.loads(pickle.dumps(team))]
    for each in copies:
        walked(each, 20)
    for other in others:
        torch.testing.assert_close(first.state_dict(), other.state_dict(), rtol=0, atol=0)


def test_masks_hold_and_an_agent_may_leave(team):
    team = copy.deepcopy(team).eval()
    assert team.act({"a": 1, "b": 1}, {"a": [0, 1], "b": [0, 1]}) == {"a": 1, "b": 1}
    team.train().update({"a": 1, "b": 1}, {"a": 0, "b": 1}, {"a": 0, "b": 0}, {"a": 2}, {"a": False, "b": True})
    team.update({"a": 2}, team.act({"a": 2}), {"a": 0.0}, {}, True)
    assert list(team.eval().act({"b": 0})) == ["b"]


class AlwaysOnes(Leader):
    saved = ("reports",)

    def __init__(self, env):
        self.reports = torch.zeros(env.batch.runs)

    def decide(self, state, coordinated, local):
        return JointDecision(torch.ones_like(state), torch.zeros(coordinated.shape), coordinated)

    def learn(self, report, step):
        self.reports += report.coordinated.sum(1)

    def measures(self, agents):
        return {"reports": self.reports}


def test_a_users_leader_decides_in_coordinated_states_and_gets_their_reports():
    record = walked(team := papers_team(leader=AlwaysOnes, weighting="distance", epsilon=0.0), 100)
    assert {tuple(actions.values()) for seen, actions, *_ in record if are_near(seen)} == {(1, 1)}
    assert team.measures()["reports"] == sum(are_near(seen) for seen, *_ in record)
    assert pickle.loads(pickle.dumps(team)).measures() == team.measures()


class BlindToTheSecond(Estimator):
    def joint_state(self, observation, step):
        return observation.state * torch.tensor([1, 0])


def test_the_joint_table_holds_what_a_users_estimator_says():
    walked(team := papers_team(estimator=BlindToTheSecond()), 100)
    assert {states[1] for states, _ in team.joint_q_values} == {0}
    assert len({states[0] for states, _ in team.joint_q_values}) > 1


class RealOnly(Weighting):
    def weights(self, q, state, tau):
        return torch.eye(q.shape[1])[0]


@pytest.mark.parametrize(
    "arguments", [{"weighting": RealOnly()}, {"weighting": "evidence"}, {"cousins": [PowerCousin(4)]}, {"rate": 0.2}]
)
def test_each_part_changes_what_is_learned(arguments):
    usual, changed = papers_team(epsilon=1.0), papers_team(epsilon=1.0, **arguments)
    assert walked(usual, 40) == walked(changed, 40)
    assert not usual.q_values["a"].allclose(changed.q_values["a"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"leader": "radio"}, "leader='radio': give"),
        ({"leader": dict}, "no Leader"),
        ({"cousins": {"a": [PowerCousin(2)]}}, "Give a list for each"),
        ({"cousins": {"a": [PowerCousin(2)], "b": [StructureCousin()]}}, "as many PowerCousins"),
        ({"min_visit": 2}, "min_visit: MixedMEMQ has no such argument"),
        ({"context": max}, 'only leader="context"'),
    ],
)
def test_wrong_parts_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        papers_team(**arguments)
