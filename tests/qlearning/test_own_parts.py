"""A user's cousin, weighting, leader and estimator, and that ours keep to the same rules."""

import ast
import re

import numpy as np
import pytest
import torch
from helpers import ROOT, STATIONS, STEPPED, TINY, make_env, make_learner, outcome, run_steps, small

import torchmemq
from torchmemq import MEMQ, InputError, PowerCousin, Prediction
from torchmemq.core.settings import registry
from torchmemq.qlearning.algos.base import TabularLearner
from torchmemq.qlearning.algos.mixed_memq import MixedMemq

COCHANNEL = {"nt": 3, "stations": STATIONS, "coupling": "cochannel", "alert_db": -100}
QUIET = {"report": False}
PAPERS = {"weighting": "distance", "orders": [2], "models": []}


@pytest.fixture(autouse=True)
def examples(monkeypatch, no_yardsticks, q_star_by_rollouts):
    monkeypatch.syspath_prepend(ROOT / "examples")


def test_each_example_takes_under_15_lines_and_only_public_names():
    source = (ROOT / "examples/own_parts.py").read_text(encoding="utf-8")
    lines = {node.name: node.end_lineno - node.lineno + 1 for node in ast.parse(source).body if hasattr(node, "name")}
    assert max(lines[name] for name in ("SameStep", "Softmin", "LossyLink")) < 15
    assert set(re.findall(r"torchmemq\.(\w+)", source)) <= set(torchmemq.__all__)


def chain_and_log(is_certain):
    """Five states in which the two actions differ, some pairs end the episode, and each pair has a fixed reward."""
    random = np.random.default_rng(3)
    chances, rewards = random.dirichlet([0.2] * 6, (5, 2)), random.uniform(0, 4, (5, 2))
    chances = np.eye(6)[[[1, 2], [2, 3], [3, 4], [4, 5], [0, 1]]] if is_certain else chances
    state, action = random.integers(5, size=60_000), random.integers(2, size=60_000)
    reached = (chances[state, action].cumsum(-1) < random.random((len(state), 1))).sum(-1)
    return rewards, (state, action, rewards[state, action], reached % 5, reached == 5)


class Unbatched(PowerCousin):
    """Goes through ``fit`` and ``predict``, as a user's cousin does."""


@pytest.mark.parametrize(
    ("kind", "backup"), [(PowerCousin, "expected"), (Unbatched, "expected"), (PowerCousin, "sampled")]
)
def test_the_cousin_of_each_order_solves_that_power_of_the_ptt(kind, backup):
    """Sampled backups get a chain without chance, so that they settle too."""
    (rewards, log), orders, tolerance = chain_and_log(is_certain=backup == "sampled"), (5, 2, 3), 0.01
    cousins = [kind(order) for order in orders]
    agent = MEMQ(5, 2, 0.8, cousins, weighting="distance", backup=backup, updates=2, pool_actions=False)
    agent.update(*log)
    expected = []
    for order in orders:
        power, q = np.linalg.matrix_power(agent.ptt.double().numpy().swapaxes(0, 1), order), np.zeros((5, 2))
        for _ in range(100):
            q = rewards + 0.8 * (power @ q.max(-1)).T
        expected.append(q)
    assert np.abs(agent.q_tables[1:].numpy() - expected).mean((1, 2)).max() < tolerance
    assert min(np.abs(expected[n] - expected[n - 1]).mean() for n in range(3)) > 2 * tolerance


def test_each_agent_gets_the_orders_that_the_settings_deal_it():
    _, learner = make_learner(small("memq", {"nt": 3}, cousins=PAPERS | {"orders": [[3, 4], [6, 5]]}))
    assert learner.memq.orders[0].tolist() == [[1, 3, 4], [1, 6, 5], [1, 3, 4]]


def test_an_own_cousin_speaks_for_pairs_that_were_never_seen():
    from own_parts import SameStep, Softmin

    log = {"observation": [0, 0], "action": [0, 1], "reward": [1, 3], "next_observation": [0, 1], "terminated": False}
    agent = MEMQ(4, 2, 0.5, [SameStep(), PowerCousin(2)], weighting=Softmin()).fit(log)
    assert agent.q_tables[1].tolist() == [pytest.approx([4, 6], abs=1e-4)] * 4
    assert agent.q_values[3].tolist() == pytest.approx([4, 6], abs=1e-4)
    distance = (agent.q_tables - agent.q_tables[0])[:, 0].abs().mean(-1)
    assert agent.weights.argsort().tolist() == (-distance).argsort().tolist()


class Remembers(torchmemq.Weighting):
    saved = ("calls",)
    calls = 0

    def weights(self, q, state, tau):
        self.calls += 1
        return (torch.arange(q.shape[1]) * self.calls / 10.0).softmax(0)


PARTS = {
    "cousin": {"cousins": PAPERS | {"models": ["own_parts:SameStep"]}},
    "weighting": {"cousins": PAPERS | {"weighting": f"{__name__}:Remembers"}},
    "leader": {"learning": {"joint_table": "own_parts:StatelessLeader"}},
    "estimator": {"estimator": {"name": "own_parts:LossyLink", "kwargs": {"loss": 0.7}}},
}


@pytest.mark.parametrize(("part", "handover_cost"), [*((part, 0) for part in PARTS), ("estimator", 0.3)])
def test_a_named_part_has_an_effect_and_is_resumed_stored_and_scored_again(
    brief_scoring, part, handover_cost, tmp_path
):
    env = TINY | {"coupling": "cochannel", "threshold_db": -38, "handover_cost": handover_cost}
    plain = {"env": env, "trainer": QUIET, "cousins": PAPERS, "evaluation": {"count": 3}}
    config = small(**plain | PARTS[part])
    whole = torchmemq.train(config, chunk_size=1)
    assert outcome(whole)[0] != outcome(torchmemq.train(small(**plain)))[0]

    class Stops(torchmemq.Listener):
        def started(self, chunk):
            self.chunk = chunk

        def evaluated(self, rows):
            fresh = type(self.chunk)(config, self.chunk.env.batch)
            fresh.load_state_dict({name: value.clone() for name, value in self.chunk.state_dict().items()})
            self.chunk.learner, self.chunk.env = fresh.learner, fresh.env

    assert outcome(torchmemq.train(config, Stops())) == outcome(whole)
    metrics = torchmemq.run(config, tmp_path).metrics
    assert torchmemq.evaluate(tmp_path)["cost"] == metrics["cost"] == whole.metrics["cost"]


def test_a_policy_names_the_leader_that_it_needs(tmp_path, monkeypatch):
    import own_parts

    game = {"env": {"name": "game"}, "estimator": {"name": "reported"}, "trainer": QUIET}
    torchmemq.run(small(**game | PARTS["leader"]), tmp_path)
    trained = torchmemq.load_policy(tmp_path, run=1)
    best = int((trained.tensors["leader.total"] / trained.tensors["leader.count"]).nan_to_num(1e9).argmin())
    trained.policy.local.values[0, :, 0, best // 3 - 1] = -1e6
    assert trained.act([0, 0], coordinated=True) == list(divmod(best, 3)) != trained.act([0, 0])
    monkeypatch.delattr(own_parts, "StatelessLeader")
    with pytest.raises(InputError, match=r"learning\.joint_table=own_parts:StatelessLeader"):
        torchmemq.load_policy(tmp_path)


class OverLossyLink(MixedMemq):
    def estimator_for(self, env):
        return registry.imported("", "own_parts:LossyLink")(env)


@pytest.mark.parametrize("handover_cost", [0, 0.1])
@pytest.mark.parametrize(
    "chosen", [{"estimator": {"name": "own_parts:LossyLink"}}, {"algo": f"{__name__}:OverLossyLink"}]
)
def test_with_half_of_the_reports_lost_the_cost_is_that_of_a_plain_rollout(chosen, handover_cost, tmp_path):
    env = COCHANNEL | {"step_m": 25, "handover_cost": handover_cost}
    evaluation = {"count": 1, "states": 64 * (4 if handover_cost else 1)}
    config = small(env=env, runs=1, gamma=0.3, trainer=QUIET | {"streams": 64}, evaluation=evaluation, **chosen)
    result = torchmemq.run(config, tmp_path)
    paths, steps = (8, 150) if handover_cost else (64, 60)

    def rollout(loss):
        policy, world = result.policy().policy, make_env(config).twin("evaluation", paths)
        draws, held, costs = world.batch.generator("lost reports"), 0, []
        for step in range(steps):
            seen = world.observe()
            held = torch.where(draws.uniform(step, paths, 3) < loss, held, seen.state)
            costs.append(world.advance(policy.act(seen, held)).cost[0].sum(-1))
        costs, path = torch.stack(costs)[30:], torch.arange(paths)
        # Without handover, one step of each path is scored.
        return (costs if handover_cost else costs[path % 30, path]).mean().item()

    assert result.metrics["cost"]["mean"] == pytest.approx(rollout(0.5), rel=1e-5)
    assert torchmemq.evaluate(tmp_path)["cost"] == result.metrics["cost"]
    assert rollout(0.5) > 1.01 * rollout(0)


def test_a_part_that_the_algorithm_has_no_place_for_gets_a_remark():
    said = torchmemq.train(small("iq", **PARTS["estimator"])).remarks()
    assert any(line.startswith("estimator.name=own_parts:LossyLink had no effect: iq") for line in said)


class Wrong(torchmemq.Cousin):
    def __init__(self, **fields):
        self.fields = fields

    def predict(self, state, action):
        right = Prediction(torch.zeros(len(state)), state[:, None], torch.ones(len(state), 1))
        return right._replace(**{name: getattr(right, name) + change for name, change in self.fields.items()})


class Heavy(torchmemq.Weighting):
    def weights(self, q, state, tau):
        return torch.ones(q.shape[1])


class Flat(torchmemq.Estimator):
    def joint_state(self, observation, step):
        return observation.state[0]


class Mute(torchmemq.Leader):
    def decide(self, state, coordinated, local):
        return torchmemq.JointDecision(local.action + 9, local.value.sum(-1), coordinated)

    def learn(self, report, step):
        raise AssertionError


def wrong_cousin(**fields):
    return {"cousins": {"weighting": "evidence", "models": [{"name": f"{__name__}:Wrong", **fields}]}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (wrong_cousin(probability=0.5), "cousin Wrong: it returned probabilities that add up to 1.5"),
        (wrong_cousin(next_state=1000), r"cousin Wrong: it returned 10\d\d in next_state"),
        (
            {"cousins": PAPERS | {"weighting": f"{__name__}:Heavy"}},
            "weighting Heavy: it returned weights that add up to 2",
        ),
        ({"estimator": {"name": f"{__name__}:Flat"}}, r"estimator Flat: it returned joint_state of shape \[64, 2\]"),
        ({"learning": {"joint_table": f"{__name__}:Mute"}}, r"joint_table=\S+Mute: it returned \d+ in action"),
        ({"estimator": {"name": "own_parts:Softmin"}}, "estimator.name=own_parts:Softmin: this is no Estimator"),
        ({"estimator": {"name": "own_parts:LossyLink", "kwargs": {"los": 1}}}, "unexpected keyword argument 'los'"),
        ({"cousins": {"models": ["torchmemq:Cousin"]}}, "it lacks predict"),
    ],
)
def test_a_part_that_breaks_its_interface_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        torchmemq.train(small(**settings))


def test_with_our_leader_the_agents_take_their_share_of_its_value_when_they_meet():
    learning = {"gamma": 0.5, "rate": 1, "rate_power": 0, "initial_value": 10}
    env = {"nt": 2, "stations": [[0, 0, 150]] * 2, "coupling": "cochannel"}
    _, learner = make_learner(small("scq", env, learning=learning, trainer={"streams": 1}))
    learner.joint.ready[:], learner.joint.cost[:] = True, 4
    apart = torchmemq.Observation(torch.tensor([[[0, 800]]]), torch.tensor([[False]]))
    action = learner.act(apart, 0)
    together = torchmemq.Observation(torch.tensor([[[10, 20]]]), torch.tensor([[True]]))
    learner.update(torchmemq.Transition(apart, action, torch.tensor([[[1.0, 3.0]]]), together), 0)
    assert learner.local.read(apart.state, action).flatten().tolist() == [1 + 0.5 * 8 / 2, 3 + 0.5 * 8 / 2]


def test_our_leaders_future_is_its_value_at_the_estimated_next_state():
    config = small(env=COCHANNEL, learning={"gamma": 0.5}, estimator={"name": "own_parts:LossyLink"})
    env, learner = make_learner(config)
    run_steps(env, learner, 40)
    futures, record = [], learner.leader.fit.record
    learner.leader.fit.record = lambda *report: futures.append(report[3]) or record(*report)
    transition = env.advance(learner.act(env.observe(), 40))
    learner.update(transition, 40)
    after = transition.next
    at_estimate, at_truth = (
        learner.joint.least(state, after.coordinated) for state in (learner.estimator.held, after.state)
    )
    assert futures[0].equal(0.5 * at_estimate.terms)
    assert not futures[0].equal(0.5 * at_truth.terms)


@pytest.mark.parametrize("algo", [name for name in STEPPED if issubclass(registry.find("algo", name), TabularLearner)])
def test_a_built_in_learner_is_handed_nothing_of_the_answer(algo, monkeypatch):
    handed, made = [], TabularLearner.__init__
    monkeypatch.setattr(
        TabularLearner, "__init__", lambda self, config, env: handed.append(env) or made(self, config, env)
    )
    make_learner(small(algo, COCHANNEL))
    assert [
        name for name in ("scene", "settings", "model", "advance", "position", "twin") if hasattr(handed[0], name)
    ] == []


def test_no_learners_code_names_the_scene_or_the_model():
    learners = [registry.find("algo", name) for name in STEPPED]
    folder = ROOT / "torchmemq/qlearning"
    files = [folder / "algos" / f"{kind.__module__.rpartition('.')[2]}.py" for kind in learners if kind.learns]
    for path in [*files, folder / "algos/base.py", *folder.glob("memq/*.py"), *folder.glob("leaders/**/*.py")]:
        names = {node.attr for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Attribute)}
        assert not names & {"scene", "model", "oracle", "nearest"}, path.name


def test_a_gymnasium_box_is_cut_into_bins_which_the_stored_policy_keeps(tmp_path):
    env = {"name": "gym", "id": "MountainCar-v0", "bins": [4, [0.0]], "episode_steps": 20}
    torchmemq.run(small("memq", env, trainer=QUIET, runs=1, evaluation={"episodes": 1}), tmp_path)
    trained = torchmemq.load_policy(tmp_path)
    assert trained.tensors["q"].shape == (1, 8, 3)
    trained.policy.local.values[0, 0, 3] = torch.tensor([9.0, 9, -99])
    assert trained.act(np.float32([-0.5, 0.01])) == 2
    with pytest.raises(InputError, match="outside its space"):
        trained.act([0.7, 0])
