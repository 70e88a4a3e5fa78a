"""The leader learns who disturbs whom, searches that graph, and says what it found."""

import csv
import itertools
import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from test_context_leader import settings as run_settings

import torchmemq
from benchmarks.graphs import runs
from benchmarks.graphs.grid import Grid
from benchmarks.graphs.problems import Islands, RingOfQueues
from torchmemq import InputError, MixedMEMQ
from torchmemq.core.kernels.dispatch import backend
from torchmemq.qlearning.envs.grid import AccessGrid, GridSettings
from torchmemq.qlearning.inputs.neighbours import may_disturb
from torchmemq.qlearning.kernels import graph
from torchmemq.qlearning.leaders.context import conflicts as searching
from torchmemq.qlearning.leaders.context import recent
from torchmemq.qlearning.leaders.context.conflicts import Conflicts, Graph
from torchmemq.runs.leader_verdict import of_the_leader

CPU = torch.device("cpu")


class Adding(torchmemq.Cousin):
    """It says that the state's first part and the action each earn 1."""

    def fit(self, samples):
        pass

    def predict(self, state, action):
        return torchmemq.Prediction(-1.0 * (state // 2 + action // 4), state[:, None], torch.ones(len(state), 1))


def conflicts_of(pairs, agents, actions):
    conflicts, (victim, cause) = Conflicts(1, agents, actions, CPU), torch.tensor(pairs, dtype=torch.long).view(-1, 2).T
    conflicts.replace([Graph(victim, cause, torch.zeros(len(pairs)))])
    return conflicts


def total(terms, pairs, state, action):
    """The sum of terms, by the definition."""
    actions = terms.shape[-1] // 4
    taken = {agent * actions + own for agent, own in enumerate(action) if state[agent] >= 0}
    counts = {pair: min(2, sum(victim == pair and cause in taken for victim, cause in pairs)) for pair in taken}
    return sum(
        float(terms[0, pair // actions, state[pair // actions], pair % actions * 4 + counts[pair]]) for pair in taken
    )


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6))
def test_both_searches_have_one_answer_in_torch_and_numba_and_the_exact_one_is_the_least(seed):
    random, agents, actions = np.random.default_rng(seed), 4, 3
    every_pair = itertools.permutations(range(agents * actions), 2)
    pairs = [(victim, cause) for victim, cause in every_pair if victim // 3 != cause // 3 and random.random() < 0.15]
    terms = torch.from_numpy(random.random((1, agents, 2, actions * 4), np.float32))
    valid = torch.from_numpy((random.random((1, agents, 2, actions)) > 0.3) | (np.arange(actions) == 1))
    state, where = torch.from_numpy(random.integers(-1, 2, (1, 1, agents))), torch.ones(1, 1, dtype=torch.bool)
    conflicts, local = conflicts_of(pairs, agents, actions), state[0, 0].tolist()
    noise, firmness = (part[:3] for part in searching._schedule(agents, actions, CPU))

    def found():
        arguments = terms, valid, state, where, conflicts._victims
        searches = graph.enumerated(*arguments), graph.annealed(*arguments, conflicts._colour, noise, firmness)
        return [action[0, 0].tolist() for action in searches]

    exact, annealed = found()
    with backend("torch"):
        assert found() == [exact, annealed]
    choices = [np.flatnonzero(valid[0, agent, own]) if own >= 0 else [0] for agent, own in enumerate(local)]
    least = min(total(terms, pairs, local, action) for action in itertools.product(*choices))
    assert total(terms, pairs, local, exact) == pytest.approx(least, abs=1e-5)
    assert all(own in allowed for own, allowed in zip(annealed, choices, strict=True))


@pytest.mark.parametrize(
    ("firmness", "sweeps", "is_near"), [(searching.FIRMNESS, 32, True), ((9, 9), 32, False), ((1, 1), 0, False)]
)
def test_on_a_grid_the_annealing_comes_near_the_best_matching_and_single_changes_do_not(
    firmness, sweeps, is_near, monkeypatch
):
    from scipy.optimize import linear_sum_assignment

    point = Grid(5, 0).point
    pairs = [(v, c) for v, c in itertools.permutations(range(125), 2) if point.flat[v] == point.flat[c] < 16]
    gains = np.random.default_rng(0).random((25, 40, 5)) * (point < 16)[:, None]
    terms = torch.zeros(1, 25, 40, 5, 4)
    terms[0, ..., 0] = torch.from_numpy(-gains)
    monkeypatch.setattr(searching, "FIRMNESS", firmness)
    monkeypatch.setattr(searching, "SWEEPS", sweeps)
    monkeypatch.setattr(searching, "_schedule", searching._schedule.__wrapped__)
    state, everywhere = torch.arange(40)[None, :, None].repeat(1, 1, 25), torch.ones(1, 40, dtype=torch.bool)
    terms, conflicts = terms.flatten(-2), conflicts_of(pairs, 25, 5)
    action = conflicts.least(terms, torch.ones(1, 1, 40, 5, dtype=torch.bool), state, everywhere)
    found = -sum(total(terms, pairs, [n] * 25, action[0, n].tolist()) for n in range(40))
    best = 0
    for of_state in gains.swapaxes(0, 1):
        weight = np.zeros((25, 17))
        np.put_along_axis(weight, point, of_state, 1)
        best += weight[linear_sum_assignment(weight, maximize=True)].sum()
    assert (found > 0.965 * best) == is_near


def random_log(env, steps, team_reward=False):
    random, seen, rows = np.random.default_rng(0), env.reset(seed=0)[0], []
    for _ in range(steps):
        actions = dict(enumerate(random.integers(env.actions, size=len(env.agents))))
        reached, rewards, *_ = env.step(actions)
        rows.append([list(part.values()) for part in (seen, actions, rewards, reached)])
        seen = reached
    seen, actions, rewards, reached = (
        dict(enumerate(np.array(part).swapaxes(0, 1))) for part in zip(*rows, strict=True)
    )
    return seen, actions, sum(rewards.values()) if team_reward else rewards, reached


def team_for(env, **options):
    return MixedMEMQ(
        dict.fromkeys(env.agents, env.parts), dict.fromkeys(env.agents, env.actions), **{"cousins": []} | options
    )


def edges_of(team):
    return {(conflict.agent, conflict.other) for conflict in team.conflicts}


def true_edges(env):
    return set(map(tuple, np.argwhere(env.adjacent).tolist()))


@pytest.mark.parametrize(
    ("env", "steps", "options", "team_reward"),
    [
        (Islands(8), 500, {}, False),
        (Islands(8), 500, {"interchangeable": True}, False),
        (Islands(8), 500, {"coordinated": lambda seen: seen[0][0] > 4}, False),
        (Islands(6), 3000, {}, True),
        # Here a collision changes no reward, but only the next state.
        (RingOfQueues(6), 3000, {}, False),
        # So many candidates are screened first.
        (Islands(40), 500, {}, False),
    ],
    ids=["unlike", "interchangeable", "apart", "team reward", "next states", "screened"],
)
def test_the_conflicts_are_those_of_the_true_graph(env, steps, options, team_reward):
    team = team_for(env, **options)
    team.update(*random_log(env, steps, team_reward))
    # A team's reward does not say which of two agents is the one that loses.
    assert true_edges(env) <= edges_of(team) | {edge[::-1] for edge in edges_of(team) if team_reward}
    assert len(edges_of(team)) <= 1.35 * len(true_edges(env))
    assert (team.conflicts[0].action, team.conflicts[0].others_action) == (1, 1)


def test_a_conflicts_strength_is_the_reward_that_it_takes():
    team = team_for(env := Islands(6), gamma=0)
    team.update(*random_log(env, 600))
    assert np.median([conflict.strength for conflict in team.conflicts]) == pytest.approx(1.1, abs=0.05)


def test_where_all_disturb_all_the_same_action_is_the_context():
    env = Islands(4)
    env.adjacent = ~np.eye(4, dtype=bool)
    team = team_for(env)
    team.update(*random_log(env, 500))
    assert (team.conflicts, team.measures()["same_action_context"]) == (None, 1)


def test_a_team_learns_to_take_turns_on_islands_and_a_stored_one_goes_on_alike():
    (score,) = runs.trained("islands", 10, "learned", [512], 0, 300)
    assert score.reward > 0.04
    team, (seen, actions, rewards, reached) = team_for(Islands(10)), random_log(Islands(10), 300)
    team.update(seen, actions, rewards, reached)
    loaded = team_for(Islands(10))
    loaded.load_state_dict(team.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(team))):
        assert other.conflicts == team.conflicts
        np.testing.assert_equal(other.eval().act(seen), team.eval().act(seen))


def test_no_untried_term_promises_more_than_any_that_was_tried():
    """An additive model would promise 2 for action 1 in state (1, 0), which the steps lack."""
    first, action = np.array([[0, 0], [0, 1], [1, 0]] * 100).T
    seen = dict.fromkeys("ab", np.stack([first, 0 * first], 1))
    team = MixedMEMQ(dict.fromkeys("ab", (2, 2)), dict.fromkeys("ab", 2), gamma=0, cousins=[Adding()])
    team.update(seen, dict.fromkeys("ab", action), dict.fromkeys("ab", 1.0 * (first + action)), seen)
    assert team.q_values["a"][2].max() == pytest.approx(1)


def test_one_step_at_a_time_explores_as_a_batch_does():
    log, teams = random_log(Islands(10), 256), [team_for(Islands(10)) for _ in range(2)]
    for team in teams:
        team.update(*log)
    singly = [list(teams[0].act({name: seen[step] for name, seen in log[0].items()}).values()) for step in range(256)]
    assert singly == np.stack(list(teams[1].act(log[0]).values()), 1).tolist()


def test_agents_share_a_model_only_if_they_fare_alike():
    seen, actions, rewards, reached = random_log(env := Islands(8), 300)
    alike, unlike = team_for(env), team_for(env)
    alike.update(seen, actions, rewards, reached)
    unlike.update(seen, actions, rewards | {3: 3 * rewards[3]}, reached)
    assert alike.q_values[0].equal(alike.q_values[3])
    losses = [float(unlike.q_values[agent][5, 1, 0] - unlike.q_values[agent][5, 1, 1]) for agent in (0, 3)]
    assert losses == pytest.approx([1.1, 3.3], rel=0.15)


def test_past_its_last_kept_step_the_context_stays_and_no_sample_is_lost(monkeypatch):
    monkeypatch.setattr(recent, "CAPACITY", 300)
    team = team_for(env := Islands(6))
    team.update(*random_log(env, 640))
    assert edges_of(team) == true_edges(env)
    assert team._learning.memq.ptt.transitions(0)[3].sum() == 640


CHAIN = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
MATRIX = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize("form", [CHAIN, MATRIX, torch.tensor(MATRIX), sparse.csr_array(MATRIX), nx.Graph(CHAIN)])
def test_neighbours_may_be_a_dict_a_matrix_or_a_graph(form):
    assert may_disturb(form, list("abc"), "neighbours").int().tolist() == MATRIX


def test_a_directed_edge_runs_from_the_one_who_disturbs():
    assert may_disturb(nx.DiGraph([("a", "b")]), list("ab"), "neighbours").tolist() == [[False, False], [True, False]]


def test_no_conflict_is_looked_for_beyond_the_neighbours():
    team = team_for(env := Islands(6), neighbours={0: [1, 2], 1: [0]})
    team.update(*random_log(env, 300))
    assert edges_of(team) == {(0, 1), (1, 0)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": {0: [9]}}, "names the agent 9"),
        ({"neighbours": {0: 1}}, "give a list of agents"),
        ({"neighbours": [[0, 1], [1, 0]]}, "Give 4 rows of 4 flags"),
        ({"neighbours": "ring"}, "give a dict of lists"),
        ({"neighbours": {}, "leader": "exact"}, "only a context that the leader learns"),
        ({"twins": [Islands(6)]}, "Give a twin with the same agents"),
        ({"twins": [Grid(2, 0)]}, "The twin: .*shape"),
        ({"twins": [Islands(4)], "leader": "exact"}, "for our context leader"),
    ],
)
def test_wrong_neighbours_and_twins_are_named(options, message):
    with pytest.raises(InputError, match=message):
        team_for(Islands(4), **options)


def test_too_many_agents_are_refused():
    with pytest.raises(InputError, match="1,001 agents, and the limit is 1,000"):
        MixedMEMQ(dict.fromkeys(range(1001), 2), dict.fromkeys(range(1001), 2))


def test_a_twin_with_the_right_map_leads_before_the_first_sample():
    team = team_for(Grid(3, 0), twins=[torchmemq.Twin(Grid(3, 7), 1500)])
    assert runs.reward_of(Grid(3, 0), team.eval().act, 0, 300) > 0.85 * runs.yardsticks("grid", 9, 0)[0]
    assert len(pickle.loads(pickle.dumps(team)).conflicts) >= 44


def test_an_earlier_team_is_a_twin_whose_conflicts_the_real_samples_check():
    earlier, real = team_for(wrong := Islands(6)), Islands(6)
    wrong.adjacent[0, 5] = wrong.adjacent[5, 0] = True
    earlier.update(*random_log(wrong, 600))
    team = team_for(real, twins=[earlier])
    assert edges_of(team) == true_edges(wrong)
    team.update(*random_log(real, 300))
    assert edges_of(team) == true_edges(real)


def test_a_context_that_misses_the_conflicts_has_a_large_misfit():
    log = random_log(env := Islands(8), 500)
    learned, blind = team_for(env), team_for(env, context=lambda seen, _: dict.fromkeys(seen, 0), contexts=1)
    for team in (learned, blind):
        team.update(*log)
    assert learned.measures()["context_misfit"] < 0.03 < 0.1 < blind.measures()["context_misfit"]
    row = {"run": 0, "step": 1, "joint_hit_rate": 1.0} | blind.measures()
    assert any(
        "explains the agents' results badly" in line
        for line in of_the_leader({"algo.name": "scq", "messages.loss": 0}, [row])
    )


def test_the_grid_delivers_the_older_packet_of_a_lone_sender():
    env = AccessGrid(GridSettings(name="grid", rows=2, columns=3, least_chance=1), torchmemq.Batch(streams=2))
    env.state = torch.tensor([[[3, 1, 1, 0, 2, 1]] * 2])
    # Users 0 and 1 reach the left point by the actions 4 and 2, and user 2 reaches the right one by 2.
    step = env.advance(torch.tensor([[[4, 0, 2, 0, 0, 0], [4, 2, 4, 0, 0, 0]]]))
    assert (-step.cost[0]).tolist() == [[1, 0, 1, 0, 0, 0], [0] * 6]
    assert step.next.state[0].tolist() == [[3, 3, 1, 1, 1, 3], [3, 3, 3, 1, 1, 3]]


def test_a_run_on_the_grid_over_lossy_links_draws_stores_and_exports_its_graph(tmp_path):
    trainer = {"steps": 64, "streams": 16, "report": True}
    config = run_settings({"name": "grid", "rows": 2, "columns": 3}, trainer=trainer, messages={"loss": 0.05})
    result = torchmemq.run(config, tmp_path)
    assert next(iter(result.rules())) == "matching"
    assert any("learned is a graph of" in remark for remark in result.remarks())
    assert not any("Warning" in remark for remark in result.remarks())
    assert (tmp_path / "conflicts.png").exists()
    assert torchmemq.evaluate(tmp_path)["reward"]["mean"] == result.metrics["reward"]["mean"]
    rows = list(
        csv.DictReader(torchmemq.export_csv(result.policy(), tmp_path / "policy.csv")[2].read_text().splitlines())
    )
    assert {("0", "4", "1", "2")} < {tuple(row.values())[:4] for row in rows}


def test_a_run_warns_when_its_agents_deadlock_and_the_leader_gains_nothing(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    import robots

    monkeypatch.setattr(robots, "_moved", lambda seen, *_: (dict(seen), dict.fromkeys(seen, -1.0)))
    env = {"name": "pettingzoo", "id": "robots:Robots", "coordinated": "always", "episode_steps": 12}
    remarks = " ".join(torchmemq.train(run_settings(env, steps=8)).remarks())
    assert "deadlock in 100% of the episodes" in remarks
    assert "no better than its agents as independent learners" in remarks
    assert "no better than random choice" in remarks
