"""Earlier passes as cousins: what they may tell, what they gain, and when the policy leaves them alone."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from drive_logs import on_logs, problem, street, write, write_streets

import torchmemq
from torchmemq import InputError, compose, train
from torchmemq.cli.tuning import grid_of
from torchmemq.handover.drives import total_cost
from torchmemq.handover.learning.networks import fit_networks
from torchmemq.handover.learning.passes import lessons_of
from torchmemq.handover.policies.base import A3Policy
from torchmemq.handover.portable import WIDE
from torchmemq.handover.rules.a3 import A3Settings, trials
from torchmemq.handover.rules.a3_passes import WEIGHTS
from torchmemq.handover.rules.handover_memq import HandoverMemq
from torchmemq.runs.rows import by_rule

DAY_S = 86_400


@pytest.fixture(scope="module")
def sample():
    return train(on_logs(runs=2))


def test_the_passes_beat_a3_and_networks_without_them_do_not(sample):
    saving = sample.summary()["yardsticks"]["a3"]["saving"]
    assert (sample.metrics["fell_back"]["mean"], saving["ci95"][0] > 0.1) == (0, True)
    test, policy = problem(sample.config).splits[0].test, sample.policy().causal

    def cost(policy):
        return total_cost(test, test.cost, 30, policy.plan(test)).mean()

    with_passes = cost(policy)
    policy.passes = replace(policy.passes, told_db=np.zeros_like(policy.passes.told_db))
    assert with_passes < 0.9 * cost(policy)


def test_the_simple_rival_gains_from_the_passes_with_a_weight_inside_its_grid(sample):
    costs = {rule: own["cost"]["mean"] for rule, own in sample.summary()["yardsticks"].items()}
    assert costs["a3_passes"] < 0.9 * costs["a3"]
    assert all(WEIGHTS[1] < row["passes_weight"] < WEIGHTS[-1] for row in by_rule(sample.yardsticks)["a3_passes"])


def test_at_equal_signal_it_is_set_beside_the_best_a3_of_brute_force(sample):
    tests = [split.test for split in (problem(sample.config, run).splits[0] for run in range(2))]
    totals = sum(trials(test.signs, test.cost, A3Settings(name="a3")).totals for test in tests)
    steps, ours = sum(map(len, tests)), {name: own["mean"] for name, own in sample.metrics.items()}
    fewest = totals[totals[:, 0] <= ours["db_below_strongest"] * steps, 1].min()
    changes = sample.summary()["handovers_at_equal_signal"]
    assert changes["handover_memq"]["gap"]["mean"] == pytest.approx(
        ours["handovers_per_minute"] * steps / 120 / fewest - 1
    )
    assert changes["handover_memq"]["outage"]["ci95"][1] < 0 <= round(changes["a3"]["gap"]["mean"], 6)


def test_it_decides_step_by_step_as_it_does_on_whole_drives(sample):
    trained, test = sample.policy(), problem(sample.config).splits[0].test
    test = test.part(test.drive == test.drive[0])
    decided = [trained.decide(step.rsrp_dbm, step.position) for step in test.steps()]
    planned = test.cell.gather(1, trained.causal.plan(test)[:, None])[:, 0]
    assert decided == [test.cell_names[cell] for cell in planned]
    assert not torch.equal(trained.causal.plan(test), trained.causal.a3.plan(test))


def dated(folder, starts_s, north_m=None, heights_m=None):
    """Drives along one street."""
    for drive, start_s in enumerate(starts_s):
        place = (north_m or [0] * 99)[drive], (heights_m or [""] * 99)[drive]
        rows = [(1.7e9 + start_s + t, x, *place, cell, level) for t, x, _, cell, level in street(drive)]
        write(folder / f"{drive}.csv", rows, "time,x,y,height,cell,rsrp")
    return folder


def passes_met(folder):
    """For each drive, the most passes that any of its steps is told of."""
    lessons = lessons_of(torchmemq.load_drives(folder))
    weight, drive = torch.from_numpy(lessons.outlook.weight[:, WIDE]), lessons.drives.drive
    return [round(float(weight[drive == own].max())) for own in drive.unique()]


def test_no_drive_is_its_own_cousin_or_its_twins(tmp_path):
    starts_s = [0, 1, DAY_S, 2 * DAY_S, 3 * DAY_S]
    assert passes_met(dated(tmp_path, starts_s, north_m=[0, 0, 0, 0, 900])) == [2, 2, 2, 2, 0]


def test_a_lone_drive_learns_nothing_of_the_places_ahead_from_itself(tmp_path):
    lessons = lessons_of(torchmemq.load_drives(dated(tmp_path, DAY_S * np.arange(3), north_m=[0, 0, 900])))
    onward_db, is_lone = lessons.outlook.onward_db, (lessons.drives.drive == 2).numpy()
    assert (onward_db[~is_lone].any(), onward_db[is_lone].any()) == (True, False)


def test_the_run_says_why_it_learned_on_grids_and_tuning_tries_both():
    said = " ".join(train(on_logs({"name": "handover_memq", "anchor": 0.1}, runs=1)).remarks())
    assert "on grids, since a setting of the grids was changed: anchor" in said
    assert {bool(passes) for passes in grid_of(HandoverMemq)["cousins.passes"]} == {True, False}


def test_a_height_is_a_part_of_the_place(tmp_path):
    folder = dated(tmp_path, DAY_S * np.arange(5), heights_m=[30, 30, 30, 400, 400])
    assert passes_met(folder) == [2, 2, 2, 1, 1]


def test_no_held_out_drive_is_a_cousin(tmp_path):
    result = train(on_logs(env={"path": dated(tmp_path, DAY_S * np.arange(8), north_m=list(range(8)))}))
    for run in range(4):
        held_out = {int(row["drive"][0]) for row in result.rows if row["run"] == run}
        assert set(result.policy(run).causal.passes.place_m[:, 1].tolist()) == set(range(8)) - held_out


def test_distances_follow_the_speed(tmp_path):
    drives = torchmemq.load_drives(write_streets(tmp_path, 3))
    fast, slow = lessons_of(drives), lessons_of(replace(drives, position=drives.position / 8))
    assert (fast.passes.unit_m, slow.passes.unit_m) == pytest.approx((20, 2.5))
    assert np.allclose(fast.outlook.weight[20:100, WIDE], slow.outlook.weight[20:100, WIDE], atol=0.1)


@pytest.mark.parametrize("case", ["few drives", "no positions", "other streets", "nothing to learn"])
def test_where_passes_say_nothing_it_is_tuned_a3_and_says_so(tmp_path, case):
    dated(
        tmp_path,
        DAY_S * np.arange(4 if case == "few drives" else 8),
        [900 * n for n in range(8)] * (case == "other streets"),
    )
    env = {
        "path": tmp_path,
        "positions": case != "no positions",
        "handover_cost": 0 if case == "nothing to learn" else 30,
    }
    result = train(on_logs(env=env))
    assert result.summary()["yardsticks"]["a3"]["saving"]["mean"] in (0, None)
    assert sum("4 of 4 runs it fell back to tuned A3" in remark for remark in result.remarks()) == 1


def test_passes_that_mislead_are_found_out_on_the_training_drives(monkeypatch):
    def with_errors(*arguments):
        fit = fit_networks(*arguments)
        return fit._replace(unseen_q=fit.unseen_q + 20 * torch.arange(fit.unseen_q.numel()).sin().view(-1, 6))

    monkeypatch.setattr("torchmemq.handover.learning.networks.fit_networks", with_errors)
    rule = torchmemq.make_rule("handover_memq")
    rule.fit(torchmemq.load_drives(), 8)
    assert rule.measures() == {"fell_back": 1}


def test_far_from_every_pass_it_is_tuned_a3(sample):
    test, policy = problem(sample.config).splits[0].test, sample.policy().causal
    far = replace(test, position=test.position + 5000)
    assert torch.equal(policy.plan(far), A3Policy(*policy.decision[:3]).plan(far))


@pytest.mark.parametrize(
    ("overrides", "passes"),
    [("", 16), ("cousins=drives", 0), ("algo.anchor=0", 0), ("cousins.shrink=9", 0), ("env.coupling=load", 0)],
)
def test_the_default_is_passes_unless_the_grids_are_asked_for_or_do_better(overrides, passes):
    assert compose("env=logs", *overrides.split()).cousins.passes == passes


def test_under_load_passes_weigh_it_as_well_as_a3_load_does_and_are_stored(tmp_path):
    result = torchmemq.run(on_logs(env={"coupling": "load"}, cousins={"passes": 8}, runs=1), tmp_path)
    rivals = {rule: own["cost"]["mean"] for rule, own in result.summary()["yardsticks"].items()}
    worse = max(result.metrics["cost"]["mean"], rivals["a3_passes"])
    assert rivals["a3"] - worse > 0.9 * (rivals["a3"] - rivals["a3_load"]) > 0
    assert torchmemq.evaluate(tmp_path)["cost"] == result.metrics["cost"]


def sides(folder, split):
    config = on_logs(env={"path": folder, "split": split})
    return [(own.training, own.test) for run in range(4) for own in problem(config, run).splits]


def test_the_later_split_learns_only_from_drives_before_those_that_it_scores(tmp_path):
    days = [5, 0, 7, 2, 1, 6, 4, 3]
    for run, (training, test) in enumerate(sides(dated(tmp_path, DAY_S * np.array(days)), "later")):
        assert sorted(days[int(name[0])] for name in training.drive_names) == list(range(4 + run))
        assert [days[drive] for drive in test.drive.unique()] == [4 + run]


def test_the_area_split_scores_every_step_once_and_far_from_training(tmp_path):
    found = sides(write_streets(tmp_path, 3), "area")
    assert sum(len(test) for _, test in found) == 3 * 120
    assert all(torch.cdist(training.position, test.position).min() > 45 for training, test in found)
    assert [(int(training.starts.sum()), int(test.starts.sum())) for training, test in found[:2]] == [(3, 3), (6, 3)]


def test_an_update_adds_passes_without_the_old_logs_and_leaves_the_old_folder_whole(tmp_path, in_this_process):
    def other_street(folder, drives):
        for drive in drives:
            write(folder / f"{drive}.csv", [(t, x, 900, f"{cell}2", level) for t, x, _, cell, level in street(drive)])
        return folder

    def scored(folder):
        found = torchmemq.evaluate(folder, env={"test_path": tmp_path / "test"})
        return [found[name]["mean"] for name in ("cost", "new_cell_share", "new_place_share")]

    old, new = tmp_path / "old", tmp_path / "new"
    torchmemq.run(on_logs("a3_passes", {"path": write_streets(tmp_path / "logs"), "handover_cost": 10}, runs=2), old)
    shutil.rmtree(tmp_path / "logs")
    other_street(tmp_path / "test", range(50, 58))
    before = {path: path.read_bytes() for path in old.rglob("*") if path.is_file()}
    assert "6 drives" in in_this_process("update", old, other_street(tmp_path / "more", range(20, 26)), "--out", new)
    assert before == {path: path.read_bytes() for path in old.rglob("*") if path.is_file()}
    (old_cost, *unknown), (new_cost, *known) = scored(old), scored(new)
    assert (unknown, known, new_cost < old_cost) == ([1, 1], [0, 0], True)
    with pytest.raises(SystemExit):
        in_this_process("update", new, tmp_path / "more")


def test_an_update_lets_a_policy_that_fell_back_learn_and_refuses_other_kinds(tmp_path):
    from torchmemq.handover.export.update import update

    steps = list(torchmemq.load_drives().steps())
    for number, name in enumerate(dict.fromkeys(step.drive for step in steps)):
        rows = [(s.number / 2, *s.position, *heard) for s in steps if s.drive == name for heard in s.rsrp_dbm.items()]
        write(tmp_path / ("few" if number < 4 else "many") / f"{number}.csv", rows)
    for algo in ("handover_memq", "a3"):
        torchmemq.run(on_logs(algo, {"path": tmp_path / "few"}, runs=1), tmp_path / algo)
    update(tmp_path / "handover_memq", tmp_path / "many", tmp_path / "new", {})
    learned = [bool(torchmemq.load_policy(tmp_path / own).causal.networks.layers) for own in ("handover_memq", "new")]
    assert learned == [False, True]
    with pytest.raises(InputError, match="only a policy on passes"):
        update(tmp_path / "a3", tmp_path / "many", tmp_path / "other", {})
