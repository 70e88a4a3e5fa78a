"""The leader for any problem: its search, what each of its parts buys, and what it says."""

import csv
import itertools

import numpy as np
import pytest
import torch
from helpers import BY_EVIDENCE, QUICK, ROOT, make_learner, outcome, small
from hypothesis import given
from hypothesis import strategies as st

import torchmemq
from torchmemq import InputError, train
from torchmemq.qlearning.envs.access import Access
from torchmemq.qlearning.envs.game import MatrixGame
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, mask_by_context
from torchmemq.qlearning.leaders.context import corrections_fit as joint_fit
from torchmemq.qlearning.leaders.context import planning as term_planning
from torchmemq.qlearning.leaders.context import recent
from torchmemq.qlearning.leaders.context.table import TermTable
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.runs.rows import by_rule, summarise
from torchmemq.trainer import train_steps

ACCESS = {"name": "access", "nt": 2, "channels": 1, "queue": 3}
ROBOTS = {
    "name": "pettingzoo",
    "id": "robots:Robots",
    "coordinated": "robots:near",
    "interchangeable": True,
    "episode_steps": 30,
}
DOORWAY = {"name": "pettingzoo", "id": "toy_envs:Doorway"}


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


def settings(env, algo="mixed_memq", steps=20, streams=8, **more):
    groups = {"trainer": {"steps": steps, "streams": streams}, "estimator": {"name": "reported"}, "runs": 1}
    return small(algo, env, **groups | {"evaluation": {"count": 1, "episodes": 4}} | BY_EVIDENCE | more)


def trained(config):
    env, learner = make_learner(config)
    train_steps(learner, env, 0, config.trainer.steps)
    return env, learner


def test_the_default_context_counts_the_others_that_are_there_and_take_the_same_action():
    state, action = torch.tensor([[0, 0, 0, 0, -1, 0, 0]]), torch.tensor([[1, 1, 1, 2, 2, 0, 0]])
    assert DEFAULT_CONTEXT.of(state, action)[state >= 0].tolist() == [2, 2, 2, 0, 1, 1]


@given(st.integers(0, 10**6), st.sampled_from([3, 6]))
def test_the_search_is_exact_on_few_actions_and_else_no_single_change_helps(seed, agents):
    random = torch.Generator().manual_seed(seed)
    mask = torch.rand(1, agents, 2, 3, generator=random) > 0.3
    mask[..., 1] = True
    terms = DenseTable(mask_by_context(mask, DEFAULT_CONTEXT), agents, counted=False)
    terms.values.uniform_(generator=random)
    state = torch.randint(-1, 2, (1, 1, agents), generator=random)
    table, there = TermTable(terms, mask, DEFAULT_CONTEXT), [n for n in range(agents) if state[0, 0, n] >= 0]

    def total(action):
        if not all(mask[0, n, state[0, 0, n], action[n]] for n in there):
            return np.inf
        same = {n: min(2, sum(action[other] == action[n] for other in there) - 1) for n in there}
        return sum(float(terms.values[0, n, state[0, 0, n], 4 * action[n] + same[n]]) for n in there)

    found = table.least(state, torch.tensor([[True]]))[0, 0].tolist()
    near = ([*found[:n], action, *found[n + 1 :]] for n in range(agents) for action in range(3))
    rivals = itertools.product(range(3), repeat=agents) if agents == 3 else near
    assert total(found) <= min(map(total, rivals)) + 1e-5


def test_the_ring_keeps_the_newest_steps_in_order(monkeypatch):
    monkeypatch.setattr(recent, "CAPACITY", 8)
    ring, added = recent.RecentSteps(1, 1, torch.device("cpu")), 0
    for count in (3, 1, 6, 11, 2):
        number, added = torch.arange(added, added + count)[None], added + count
        ring.add(recent.Steps(*[number[..., None]] * 3, number.float(), number > 0, number > 0))
        assert ring.newest().cost[0].tolist() == list(range(max(0, added - 8), added))


def test_the_joint_model_of_access_has_the_steps_that_the_environment_takes():
    config = settings(ACCESS | {"channels": 2})
    env = Access(config.env, torchmemq.Batch(streams=20_000))
    joint = env.joint_model()
    for local_states, actions, cost in (((4, 8), (1, 1), 5 + 10 * 0.6), ((4, 8), (2, 1), 5 + 10 * 0.6 * 0.02)):
        env.state = torch.tensor(local_states).repeat(1, 20_000, 1)
        step = env.advance(torch.tensor(actions).repeat(1, 20_000, 1))
        state, action = local_states[0] * 9 + local_states[1], actions[0] * 3 + actions[1]
        row = slice(*joint.model.first[state * 9 + action :][:2])
        chances = torch.zeros(81, dtype=torch.float64).index_put(
            (joint.model.next_state[row],), joint.model.probability[row]
        )
        seen = (step.next.state[0] @ torch.tensor([9, 1])).bincount(minlength=81) / 20_000
        assert (seen - chances).abs().max() < 0.015
        assert joint.model.cost[state, action] == pytest.approx(cost)
        assert step.cost.sum(-1).mean() == pytest.approx(cost, abs=0.1)


def test_on_access_the_optimum_has_no_error_and_the_leader_is_near_it():
    exact = train(settings(ACCESS, "exact")).metrics
    assert [exact[name]["mean"] for name in ("ape", "regret")] == [0, 0]
    assert exact["aqd"]["mean"] < 1e-6
    result = train(settings(ACCESS, steps=128, streams=32))
    rules = {name: summarise(rows, "cost")["mean"] for name, rows in by_rule(result.yardsticks).items()}
    assert result.metrics["regret"]["mean"] < 0.03
    assert max(rules["max_weight"], rules["best_link"]) < rules["aloha"] < rules["random"]
    assert result.metrics["joint_hit_rate"]["mean"] == 1
    assert any("of the states were coordinated" in remark for remark in result.remarks())


def cost_on_six_queues():
    config = settings({"name": "access", "nt": 6, "channels": 1}, steps=512, streams=32)
    env, learner = trained(config)
    scoring = torchmemq.Scoring(config.evaluation.model_copy(update={"episodes": 64}), 0.95, 1, lambda env: None)
    from torchmemq.qlearning.evaluation.rollouts import RolloutEvaluator

    return float(RolloutEvaluator(env, scoring).rollout(learner.policy()).mean)


def test_on_six_queues_the_leader_beats_max_weight_and_its_effect_on_the_others_is_why(monkeypatch):
    ours = cost_on_six_queues()
    monkeypatch.setattr(term_planning, "RIDGE", 1e9)
    assert ours < min(4.4, 0.97 * cost_on_six_queues())


def test_a_context_is_changed_only_by_what_the_others_do():
    state, greedy = torch.zeros(1, 2, 4, dtype=torch.long), torch.tensor([[[1, 0, 0, 0]] * 2])
    action = torch.tensor([[[1, 1, 0, 0], [0, 0, 0, 0]]])
    changed = DEFAULT_CONTEXT.changed_by_others(state, action, greedy)
    # In the first step the second agent strays: it joins the first, and leaves the last two with one companion each.
    assert changed[0].tolist() == [[True, False, True, True], [False] * 4]


def test_idle_txs_that_explore_do_not_teach_a_lone_sender_that_sending_fails():
    perfect_links = {"name": "access", "nt": 6, "channels": 1, "delivery": [1.0]}
    _, learner = trained(settings(perfect_links, steps=8, streams=256))
    samples = torchmemq.Samples(*learner.leader.memq.ptt.transitions(0), states=6, actions=8)
    one_packet, sends_apart = 1, 7
    sent = (samples.state == one_packet) & (samples.action == sends_apart)
    emptied = samples.count[sent & (samples.next_state == 0)].sum()
    # Only an arrival, with a chance of 0.1, refills the queue.
    assert emptied > 0.75 * samples.count[sent].sum() > 0


def test_entries_for_single_joint_actions_mend_a_context_that_says_too_little(monkeypatch):
    game = {"name": "game", "payoffs": [[0, 11, -30], [-30, 0, 3], [3, -30, 0]]}
    monkeypatch.setattr(MatrixGame, "context", lambda self, state, action: DEFAULT_CONTEXT.of(state, action))
    result = train(settings(game, steps=64, streams=16, gamma=0))
    assert result.metrics["reward"]["mean"] == 11
    assert any("Entries for single joint states make up 100%" in remark for remark in result.remarks())
    monkeypatch.setattr(joint_fit, "fitted", lambda *_: (None, 0.0))
    assert train(settings(game, steps=64, streams=16, gamma=0)).metrics["reward"]["mean"] < 11


def test_a_context_that_persists_is_valued_by_what_follows_it():
    """In context 1 the next step costs 10 more, which the agent's own state does not show."""
    team = torchmemq.MixedMEMQ(
        {0: 1, 1: 2}, {0: 1, 1: 1}, gamma=0.5, context=lambda seen, _: dict.fromkeys(seen, seen[1])
    )
    other, nothing = np.arange(2000) % 2, np.zeros(2000, int)
    team.update(
        {0: nothing, 1: other}, {0: nothing, 1: nothing}, {0: -10.0 * other, 1: nothing}, {0: nothing, 1: other}
    )
    assert team.q_values[0][0, 0, :2].tolist() == pytest.approx([0, -20], abs=0.3)


def test_a_twin_of_the_problem_stands_behind_the_terms():
    twins = {"weighting": "evidence", "models": [], "twins": [{}, {"load": 0.1, "fading": 0.5}], "twin_samples": 4000}
    measures = trained(settings(ACCESS, steps=16, cousins=twins))[1].measures()
    assert measures["leader_move_weight_twin_1"] > 0.8 > 0.1 > measures["leader_move_weight_twin_2"]


@pytest.mark.parametrize("algo", ["mixed_memq", "central_memq"])
def test_runs_do_not_depend_on_their_chunk(brief_scoring, algo, no_yardsticks):
    config = settings(ACCESS | {"nt": 6, "channels": 2}, algo, runs=2, messages={"loss": 0.2})
    assert outcome(train(config, chunk_size=1)) == outcome(train(config))


def test_a_learner_goes_on_from_its_state_as_it_would_have():
    config = settings(ROBOTS | {"kwargs": {"robots": 3}}, steps=40, messages={"loss": 0.2, "delay": 1})
    (env, learner), (other_env, other) = make_learner(config), make_learner(config)
    train_steps(learner, env, 0, 20)
    other_env.load_state_dict(env.state_dict())
    other.load_state_dict({name: value.clone() for name, value in learner.state_dict().items()})
    train_steps(learner, env, 20, 40)
    train_steps(other, other_env, 20, 40)
    torch.testing.assert_close(learner.state_dict(), other.state_dict(), rtol=0, atol=0)


def test_a_stored_policy_with_its_own_context_scores_the_same_and_exports_its_terms(
    brief_scoring, tmp_path, no_yardsticks
):
    config = settings(
        ROBOTS | {"context": "robots:in_the_way"}, steps=64, trainer={"steps": 64, "streams": 8, "report": False}
    )
    result = torchmemq.run(config, tmp_path / "run")
    again = torchmemq.evaluate(tmp_path / "run")
    assert result.metrics["aqd"]["kind"] == "exact"
    assert all(again[name]["mean"] == result.metrics[name]["mean"] for name in ("episode_reward", "regret", "aqd"))
    assert torchmemq.evaluate(tmp_path / "run", messages={"loss": 0.5})["regret"]["kind"] == "estimated"
    terms = torchmemq.export_csv(result.policy(), tmp_path / "policy.csv")[1]
    rows = list(csv.DictReader(terms.read_text().splitlines()))
    assert len(rows) == 2 * 42 * 5 * 4
    assert {row["context"] for row in rows} == {"0", "1", "2", "apart"}


def test_a_joint_model_that_the_steps_contradict_is_not_used(monkeypatch):
    import robots

    outcomes = robots.Robots.outcomes
    monkeypatch.setattr(robots.Robots, "outcomes", lambda *given: [(1.0, *outcomes(*given)[0][1:])])
    assert "outcomes() lacks what a step gave" in train(settings(ROBOTS, "random")).metrics["regret"]["reason"]


def too_many(observations, actions):
    return dict.fromkeys(observations, 7)


def pairs(observations, actions):
    return {name: [0, 1] for name in observations}


def a_list(observations, actions):
    return [0, 0]


def with_an_if(observations, actions):
    return {
        name: 1 if all(observations.values()) and sum(own == 1 for own in actions.values()) > 1 else 0
        for name in actions
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"context": f"{__name__}:too_many"}, r"^env.context=\w+:too_many: it returned 7 for a, and env.contexts=3"),
        ({"context": f"{__name__}:pairs"}, r"^env.context=\w+:pairs: it returned \[0, 1\] for a"),
        ({"context": f"{__name__}:a_list"}, r"^env.context=\w+:a_list: it returned \[0, 0\]. Return a dict"),
        ({"context": f"{__name__}:DOORWAY"}, "this is no function"),
        ({"context": f"{__name__}:too_many", "contexts": 33}, "^env.contexts=33: a context has from 1 to 32 values"),
    ],
)
def test_a_wrong_context_is_refused_by_its_name(changes, message):
    with pytest.raises(InputError, match=message):
        train(settings(DOORWAY | {"coordinated": "always"} | changes))


def test_an_environments_own_context_is_checked(monkeypatch):
    monkeypatch.setattr(Access, "context", lambda self, state, action: action[..., :1])
    with pytest.raises(InputError, match=r"^Access.context: it returned contexts of shape"):
        trained(settings(ACCESS))


def test_a_context_that_cannot_take_a_batch_is_called_for_each_joint_action(caplog):
    env = DOORWAY | {"coordinated": "toy_envs:both_at_the_door", "context": f"{__name__}:with_an_if"}
    policy = train(settings(env, steps=128)).policy()
    assert policy.act([1, 1], coordinated=True).count(1) == 1
    assert "does not work on batches" in caplog.text


@pytest.mark.parametrize(
    ("env", "more", "remark"),
    [
        (DOORWAY, {}, "The leader was never asked, as no state was coordinated. Set env.coordinated=always"),
        (ACCESS, {"learning": {"min_visits": 10**6}}, "Raise trainer.steps, or lower learning.min_visits."),
        (ACCESS, {"learning": {"joint_table": "exact"}}, "With leader=context it needs no state twice."),
        (ACCESS, {"algo": "iq", "messages": {"loss": 0.5}}, "messages.loss had no effect"),
    ],
)
def test_a_leader_that_does_nothing_gets_one_line_with_the_way_out(brief_scoring, env, more, remark, no_yardsticks):
    assert sum(remark in line for line in train(settings(env, **more)).remarks()) == 1


def test_on_one_channel_under_auto_the_rival_scq_keeps_the_leaders_table_and_mixed_memq_does_not(
    no_yardsticks, q_star_by_rollouts
):
    def hit_rate(algo):
        config = torchmemq.compose(f"algo={algo}", *QUICK, "learning.min_visits=1", "learning.joint_table=auto")
        return torchmemq.train(config).metrics["joint_hit_rate"]["mean"]

    assert hit_rate("scq") > 0.5
    assert not hit_rate("mixed_memq")
