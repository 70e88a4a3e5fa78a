"""The main command runs the paper's algorithm, each part has a name, and a run says which ones ran."""

import json

import pytest
import torch
from helpers import QUICK, make_learner
from wandb_files import read_run

from torchmemq import compose
from torchmemq.cli.plan import PLAN, Job, Plan, read_plan
from torchmemq.runs.interfaces import parts_of

MAIN = ("algo=mixed_memq", "env.nt=6")
PAPERS = ["powers", "exact", "most_confident"]


def recording(monkeypatch, owner, name):
    """Return a list that gets the arguments of each call of a method, which still does its work."""
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or method(*arguments))
    return calls


@pytest.fixture
def main_learner():
    """The main command's learner after a few steps, and its environment."""
    env, learner = make_learner(compose(*MAIN))
    for step in range(12):
        learner.update(env.advance(learner.act(env.observe(), step)), step)
    return env, learner


def test_the_main_command_makes_all_four_updates_of_table_ii(main_learner, monkeypatch):
    env, learner = main_learner
    real, cousin = learner.memq.tables
    # Far above the costs, and unlike in each table, so that no target can pass for another.
    for table, level in ((real, 100), (cousin, 300), (learner.memq.ensemble, 900)):
        table.values.copy_(level * (1 + torch.rand(table.values.shape, generator=torch.Generator().manual_seed(level))))
    transition = env.advance(learner.act(env.observe(), 12))
    was, now, cost = transition.observation.coordinated, transition.next.coordinated, transition.cost
    assert len(set(zip(was.flatten().tolist(), now.flatten().tolist(), strict=True))) == 4

    # The leader's estimate of the next state has an entry, which is worth less than the sum of the local values.
    next_estimate = learner.estimator.joint_state(transition.next, 13)
    for _ in range(learner.joint.min_visits):
        seven = torch.full(now.shape, 7.0)
        learner.joint.update(next_estimate, transition.action, seven, seven, now, torch.ones(1))
    alone = cost + 0.95 * real.least_value(transition.next.state)
    parting = (cost + 0.95 * learner.memq.ensemble.least_value(transition.next.state)).sum(-1)
    of_real, of_cousin, of_joint = (recording(monkeypatch, table, "update") for table in (real, cousin, learner.joint))
    learner.update(transition, 12)

    (_, _, local_target, _), (cousins_state, _, cousins_target, _) = of_real[0], of_cousin[0]
    _, _, _, joint_target, is_stored, _ = of_joint[0]
    torch.testing.assert_close(local_target[~was & ~now], alone[~was & ~now])
    torch.testing.assert_close(local_target[~was & now], cost[~was & now] + 0.95 * 7 / 6)
    torch.testing.assert_close(joint_target[was & ~now], parting[was & ~now])
    torch.testing.assert_close(joint_target[was & now], cost[was & now].sum(-1) + 0.95 * 7)
    assert is_stored.equal(was)
    assert (cousins_state[..., 0] >= 0).equal(~was & now)
    assert cousins_target.equal(local_target)


def test_the_main_command_acts_on_the_ensemble_of_the_real_table_and_a_cousin(main_learner):
    _, learner = main_learner
    memq = learner.memq
    assert memq.orders[0].tolist() == [[1, 2], [1, 3], [1, 5]] * 2
    memq.refresh(11)
    before = memq.ensemble.values.clone()
    memq.plan(12)
    memq.refresh(12)
    state, action, _ = memq.ptt.seen()
    real, cousin = (table.read(state, action) for table in memq.tables)
    distance = (real - cousin).square().mean(1, keepdim=True).sqrt()
    tau, keep = memq.schedules.tau(12), memq.schedules.keep(12)
    weight = (1 / (tau + distance)) / (1 / tau + 1 / (tau + distance))
    previous = before[0, torch.arange(6), state[0], action[0]][None]
    assert weight.min() > 0.01
    assert distance.min() > 0.01
    expected = keep * previous + (1 - keep) * ((1 - weight) * real + weight * cousin)
    torch.testing.assert_close(learner.policy().local.read(state, action), expected)


def test_the_leader_of_the_main_command_learns_on_the_most_confident_belief(main_learner, monkeypatch):
    env, learner = main_learner
    updates, observation = recording(monkeypatch, learner.joint, "update"), env.observe()
    action = learner.act(observation, 12)
    believed = learner.estimator.position.clone()
    learner.update(env.advance(action), 12)
    estimate = updates[0][0]
    assert env.scene.features(estimate)[..., :2].equal(believed)
    assert (estimate == observation.state).any(-1).all()
    assert 0.3 < (believed != observation.position).any(-1).float().mean() < 5 / 6


@pytest.mark.parametrize(
    ("command", "parts"),
    [
        ("", PAPERS),
        ("algo=mixed_memq env.nt=6", PAPERS),
        ("experiment=paper", PAPERS),
        ("algo=memq", ["powers"]),
        ("algo=scq", ["Q-learning", "exact", "reported"]),
        ("algo=central_memq", ["exact"]),
        ("cousins=evidence leader=none", ["evidence", "none", "none"]),
        ("leader=radio estimator=merged", ["powers", "radio", "reported"]),
        ("leader=context estimator=reported", ["powers", "context", "reported"]),
        (
            "cousins.weighting=evidence learning.joint_table=general estimator.merge=true",
            ["evidence", "radio", "reported"],
        ),
        ("experiment=paper_budget", ["evidence", "none", "none"]),
        ("cousins.twins=[{station_error_m:3}]", ["evidence", "none", "none"]),
        ("cousins.models=[smooth]", ["evidence", "none", "none"]),
        ("env=cochannel", ["evidence", "radio", "reported"]),
        ("env=cochannel messages.loss=0.1", ["evidence", "radio", "merged"]),
        ("env=cochannel cousins=powers leader=exact estimator=most_confident", PAPERS),
        ("env=access", ["evidence", "context", "reported"]),
        ("algo=memq env=harvesting", ["evidence"]),
    ],
)
def test_the_papers_parts_are_the_default_on_the_papers_network_alone(command, parts):
    assert [part.name for part in parts_of(compose(*command.split()))] == parts


def test_a_sweep_that_an_earlier_release_planned_keeps_the_parts_of_then(tmp_path):
    settings = {"algo": {"name": "mixed_memq"}, "learning": {"joint_table": None}, "cousins": {"weighting": None}}
    job = Job._make({"settings": settings, "overrides": []}.get(field, "0") for field in Job._fields)
    Plan._make({"jobs": [job], "changes": {}}.get(field, []) for field in Plan._fields).write(tmp_path)
    assert read_plan(tmp_path).jobs[0].settings == settings
    stored = json.loads((tmp_path / PLAN).read_text())
    del stored["has_papers_defaults"]
    (tmp_path / PLAN).write_text(json.dumps(stored))
    planned = read_plan(tmp_path).jobs[0].settings
    assert (planned["learning"], planned["cousins"]) == ({"joint_table": "auto"}, {"weighting": "evidence"})


def test_a_run_names_its_parts_and_logs_and_draws_the_four_updates(in_this_process, tmp_path, brief_scoring):
    lines = in_this_process("train", *MAIN, *QUICK, "hydra.run.dir=run", "wandb.mode=offline").splitlines()
    assert [line.split("(")[0] for line in lines[:3]] == [
        "Local learner: powers ",
        "Leader: exact ",
        "Estimator: most_confident ",
    ]
    assert all("(the paper's" in line for line in lines[:3])
    assert any("env=cochannel network=6x4" in line for line in lines)
    logged = read_run(tmp_path / "run").summary
    shares = [logged[f"update_share_{kind}"] for kind in ("uu", "uc", "cu", "cc")]
    assert (sum(shares), min(shares) > 0) == (pytest.approx(1), True)
    assert logged["parts/leader"] == "exact"
    assert {"ape", "aqd", "position_error"} <= logged.keys()
    assert list((tmp_path / "run").rglob("update_shares.png"))


def test_without_a_leader_nothing_is_sent_to_one_and_no_belief_is_scored(in_this_process, tmp_path, brief_scoring):
    ours = "cousins=evidence", "leader=none", "trainer.report=false", "wandb.mode=disabled"
    printed = in_this_process("train", *MAIN, *QUICK, *ours, "hydra.run.dir=run")
    metrics = json.loads((tmp_path / "run/summary.json").read_text())["metrics"]
    assert "Local learner: evidence (ours)" in printed
    assert metrics["messages_per_step"]["mean"] == metrics["final_table_messages"]["mean"] == 0
    assert metrics["position_error"]["mean"] is None
    assert "update_share_cc" not in metrics
