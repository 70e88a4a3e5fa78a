"""The optimum, the rules and the learner on logs."""

import csv
import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from drive_logs import on_logs, problem, street, write, write_streets
from helpers import outcome
from hypothesis import given
from hypothesis import strategies as st

import torchmemq
from torchmemq import InputError, compose, configure, train
from torchmemq.handover.drives import Drives, paid
from torchmemq.handover.policies.base import A3Policy
from torchmemq.handover.rules.a3 import A3Settings, trials
from torchmemq.handover.scoring.hindsight import HindsightPolicy
from torchmemq.runs.report.comparison import write_comparison
from torchmemq.runs.rows import summarise

CAUSAL = ["handover_memq", "a3", "a3_map", "a3_passes", "strongest"]


def drives_of(steps):
    """One path, from each step's RSRP by cell."""
    ranked = [[*sorted(step.items(), key=lambda item: -item[1]), *[(-1, -np.inf)] * 3][:3] for step in steps]
    cell, rsrp = (torch.tensor([[own[part] for own in step] for step in ranked]) for part in (0, 1))
    zeros = torch.zeros(len(steps), dtype=torch.long)
    nowhere = torch.full((len(steps), 2), torch.nan).double()
    return Drives(
        ["one"], "0123", 0.5, zeros, torch.arange(len(steps)) == 0, cell, rsrp.float(), cell * 0, nowhere, zeros
    )


def served(policy, drives):
    return drives.cell.gather(1, policy.plan(drives)[:, None])[:, 0].tolist()


STEPS = st.lists(
    st.dictionaries(st.integers(0, 3), st.integers(-90, -70), min_size=1, max_size=3), min_size=1, max_size=6
)


@given(STEPS, st.sampled_from([0, 3, 12.5, 100]))
def test_the_plan_in_hindsight_is_the_best_of_brute_force(steps, handover):
    def cost(plan):
        gaps = sum(max(step.values()) - step[cell] for step, cell in zip(steps, plan, strict=True))
        return gaps + handover * sum(one != other for one, other in itertools.pairwise(plan))

    assert cost(served(HindsightPolicy("gap", -125, handover), drives_of(steps))) == min(
        map(cost, itertools.product(*steps))
    )


@given(st.lists(STEPS, min_size=1, max_size=3), st.integers(0, 8), st.integers(1, 3))
def test_tuning_adds_up_what_the_policy_itself_would_pay(paths, margin_db, trigger_steps):
    starts = torch.tensor([step == 0 for path in paths for step in range(len(path))])
    drives = replace(drives_of([step for path in paths for step in path]), starts=starts)
    fixed = A3Settings(name="a3", margin_db=margin_db, trigger_steps=trigger_steps)
    for policy, totals in zip(*trials(drives.signs, drives.cost, fixed), strict=True):
        slot = policy.plan(drives)
        assert totals.tolist() == [float(paid(drives, drives.cost, slot).sum()), int(drives.handovers(slot).sum())]


def test_a3_waits_for_its_margin_and_time_unless_its_cell_is_lost():
    leads = [-1, 5, 2, 5, 5, 5, -2]
    drives = drives_of([*({0: -80, 1: -80 + lead} for lead in leads), {0: -120, 2: -90}])
    assert served(A3Policy(3, 3), drives) == [0, 0, 0, 0, 0, 1, 1, 2]
    assert served(A3Policy(3, 1), drives) == [0, 1, 1, 1, 1, 1, 1, 2]
    # With a weight of a half the leads become −1, 2, 2, 3.5, …
    assert served(A3Policy(3, 1, 0.5), drives) == [0, 0, 0, 1, 1, 1, 1, 2]


def test_measures_worked_out_by_hand(tmp_path):
    leads = [-4] * 10 + [4] * 2 + [-4] * 12 + [20] * 16
    rows = [(n / 2, 25 * n, 0, *own) for n, lead in enumerate(leads) for own in (("a", -80), ("b", -80 + lead))]
    env = {"path": write(tmp_path / "train.csv", rows), "test_path": write(tmp_path / "test.csv", rows)}
    env["keep_apart"] = False
    result = train(on_logs("strongest", env))
    found = {name: entry["mean"] for name, entry in result.metrics.items()}
    expected = {"cost": 90 / 40, "regret": 90 / 38 - 1, "ape": 2 / 40, "handovers_per_km": 3 / 0.975}
    expected |= {"handovers_per_minute": 9, "ping_pongs_per_minute": 3, "db_below_strongest": 0, "outage_share": 0}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    stuck = train(on_logs({"name": "a3", "margin_db": 30}, env)).metrics
    assert (stuck["outage_share"]["mean"], stuck["db_below_strongest"]["mean"]) == pytest.approx((16 / 40, 328 / 40))


def test_means_weigh_drives_by_their_length_and_count_each_once():
    rows = [
        {"drive": name, "weight": weight, "cost": cost}
        for name, weight, cost in (("a", 3, 1), ("b", 1, 5), ("c", 4, 2))
    ]
    assert summarise(rows, "cost")["mean"] == 2
    assert summarise(rows * 3, "cost") == summarise(rows, "cost")


@pytest.fixture(scope="module")
def streets(tmp_path_factory):
    return write_streets(tmp_path_factory.mktemp("streets"))


def test_a3_is_tuned_to_the_least_cost_on_the_training_drives(streets):
    def cost(**fixed):
        copy = write_streets(streets.with_name("copy"))
        env = {"path": streets, "test_path": copy, "keep_apart": False}
        return train(on_logs({"name": "a3", **fixed}, env)).metrics["cost"]["mean"]

    tried = [cost(margin_db=margin, trigger_steps=steps, filter_weight=1) for margin in (0, 3, 12) for steps in (1, 6)]
    assert cost() <= min(tried) < max(tried)


def test_the_learner_beats_a3_on_the_sample_and_needs_its_coarse_cousins(monkeypatch):
    monkeypatch.setattr("torchmemq.handover.problems.logs.RecordedLogs.yardsticks", lambda *_: ("a3",))

    def saving(**settings):
        return train(on_logs(**{"cousins": {"passes": 0}} | settings)).summary()["yardsticks"]["a3"]["saving"]

    whole, placeless = saving(), saving(algo={"name": "handover_memq", "cell_pairs": False}, cousins={"grids_m": []})
    assert whole["ci95"][0] > 0.05
    assert whole["mean"] > placeless["mean"] + 0.05
    assert saving(learning={"gamma": 0})["mean"] < 0
    assert saving(algo="a3_map")["mean"] > 0.05


def test_a_heavy_anchor_makes_it_the_a3_rule(no_yardsticks):
    free, heavy = (train(on_logs({"name": "handover_memq", "anchor": own, "sweeps": 2}, runs=1)) for own in (0, 1e4))
    a3 = heavy.policy().causal.a3
    rule = train(
        on_logs(
            {"name": "a3", "margin_db": a3.margin_db, "filter_weight": a3.filter_weight, "trigger_steps": 1}, runs=1
        )
    )
    assert heavy.metrics["cost"] == rule.metrics["cost"] != free.metrics["cost"]


def test_the_shrink_is_chosen_on_the_training_drives(no_yardsticks):
    configs = (on_logs({"name": "handover_memq", "tune_shrink": own}, cousins={"passes": 0}) for own in (True, False))
    chosen, fixed = (train(config).metrics for config in configs)
    assert chosen["shrink"]["mean"] < fixed["shrink"]["mean"] == 200
    assert chosen["cost"]["mean"] < fixed["cost"]["mean"]


def test_the_papers_cousins_enter_the_ensemble(streets):
    configs = (on_logs(env={"path": streets}, cousins={"orders": own, "passes": 0}, runs=1) for own in ([], [3]))
    alone, joined = map(train, configs)
    assert 0.1 < joined.metrics["cousin_weight"]["mean"] < 0.5
    assert not torch.equal(alone.policies[0].tensors["values.0"], joined.policies[0].tensors["values.0"])


@pytest.mark.parametrize("algo", CAUSAL)
def test_changing_the_held_out_drives_changes_no_table_and_their_future_no_earlier_decision(
    streets, tmp_path, algo, no_yardsticks
):
    past = street(20)[:180]
    futures = (
        street(20)[180:],
        [(t, -x, 9000 + x, cell + "new", -150 - level) for t, x, _, cell, level in street(21)[180:]],
    )
    tables, decisions = [], []
    for n, future in enumerate(futures):
        env = {"path": streets, "test_path": write(tmp_path / f"{n}/test.csv", past + future), "position_noise_m": 3}
        result = train(config := on_logs(algo, env))
        world, policy = result.policy().on(config)
        tables.append(outcome(result)[1])
        decisions.append(served(policy.policies[0], world.splits[0].test))
    assert tables[0] == tables[1]
    assert decisions[0][:60] == decisions[1][:60]
    assert decisions[0][60:] != decisions[1][60:]


def test_changing_the_drives_of_a_fold_changes_none_of_its_tables(tmp_path):
    def tables():
        return outcome(train(on_logs(env={"path": tmp_path})))[1]

    for drive in range(8):
        write(
            tmp_path / f"{drive}.csv",
            [(t, 34, x / 1e5, *rest) for t, x, _, *rest in street(drive)],
            "time,lat,lon,cell,rsrp",
        )
    before, test = tables(), problem(on_logs(env={"path": tmp_path})).splits[0].test
    for drive in test.drive.unique().tolist():
        rows = [(t, 35, x / 1e5, f"0{cell}", level) for t, x, _, cell, level in street(drive, 300, seed=1)]
        write(tmp_path / test.drive_names[drive], rows, "time,lat,lon,cell,rsrp")
    assert [own == other for own, other in zip(tables(), before, strict=True)] == [True, False, False, False]


def test_in_a_place_never_seen_the_grids_are_tuned_a3(streets, tmp_path):
    elsewhere = write(tmp_path / "far.csv", [(t, x, 5000, *rest) for t, x, _, *rest in street(30)])
    result = train(on_logs(env={"path": streets, "test_path": elsewhere}, cousins={"passes": 0}))
    assert result.summary()["yardsticks"]["a3"]["saving"]["mean"] == 0
    test = problem(result.config).splits[0].test
    assert not result.policy().causal.knows(test.signs).any()


def test_memory_follows_the_places_visited(tmp_path):
    def size(apart_m):
        for drive in range(4):
            write(
                tmp_path / f"{apart_m}/{drive}.csv",
                [(t, x, apart_m * drive, *rest) for t, x, _, *rest in street(drive)],
            )
        (policy, *_) = train(on_logs(env={"path": tmp_path / str(apart_m), "reuse_m": None})).policies
        return sum(own.numel() for own in policy.tensors.values())

    assert size(1000) == size(100_000)


@pytest.mark.parametrize("algo", CAUSAL)
def test_one_measurement_at_a_time_gives_the_decisions_that_were_scored(tmp_path, algo):
    rows = [(t, 34 + x / 1e5, -118.0, c, r) for n, (t, x, _, c, r) in enumerate(street(40)) if n % 7]
    for name, own in [
        ("test", rows),
        *((f"train/{n}", [(*row[:4], row[4] + 1 + n) for row in rows]) for n in range(3)),
    ]:
        write(tmp_path / f"{name}.csv", own, "time,lat,lon,cell,rsrp")
    config = on_logs(algo, {"path": tmp_path / "train", "test_path": tmp_path / "test.csv", "handover_cost": 8})
    torchmemq.run(config, tmp_path / "run")
    policy, test = torchmemq.load_policy(tmp_path / "run"), problem(config).splits[0].test
    steps = [list(own) for _, own in itertools.groupby(rows, lambda row: row[0])]
    decided = [policy.decide({cell: level for *_, cell, level in step}, step[0][1:3]) for step in steps]
    assert decided == [test.cell_names[cell] for cell in served(policy.causal, test)]
    assert len(set(decided)) > 1
    assert policy.decide({"a": -80, "b": -80.0}, serving="b", user="other") == "b"
    with pytest.raises(InputError, match="Give dBm"):
        policy.decide({"a": 40})


@pytest.mark.parametrize("algo", [*CAUSAL, "logged", "exact"])
def test_a_stored_policy_scores_as_it_did(tmp_path, algo, no_yardsticks):
    trained = torchmemq.run(on_logs(algo, runs=2), tmp_path).metrics
    assert all(trained[name] == entry for name, entry in torchmemq.evaluate(tmp_path).items())
    with pytest.raises(InputError, match="its own split"):
        torchmemq.evaluate(tmp_path, env={"held_out": 0.5})


def test_results_do_not_depend_on_chunks_or_threads(streets, no_yardsticks):
    def result(**trainer):
        return outcome(train(on_logs(env={"path": streets}, trainer={"steps": 2, **trainer})))

    assert result() == result(memory_gb=1e-9, threads=2)


@pytest.mark.parametrize("passes", [0, 16])
def test_a_run_is_reported_exported_and_compared(streets, tmp_path, passes):
    torchmemq.run(on_logs(env={"path": streets}, cousins={"passes": passes}, trainer={"steps": 2}), tmp_path / "run")
    assert {"handovers", "drive", "trade_off", "learning_curves"} == {path.stem for path in tmp_path.glob("run/*.png")}
    table, shapes = torchmemq.export_csv(torchmemq.load_policy(tmp_path / "run"), tmp_path / "offsets.csv")
    rows = [row for row in csv.DictReader(table.read_text().splitlines()) if row["heading_deg"] == "67.5"]
    offset = {(float(row["x_m"]), row["cell"]): float(row["offset_db"]) for row in rows}
    # Heading east, the flare of cell c is about to end, and cell b is about to take over from a.
    assert offset[110, "c"] < offset[110, "a"]
    assert offset[310, "b"] > offset[310, "a"]
    features = json.loads(shapes.read_text())["features"]
    (square,) = (
        own
        for own in features
        if own["geometry"]["coordinates"][0][0] == [100, 0] and own["properties"]["heading_deg"] == 67.5
    )
    assert square["properties"]["offsets_db"]["c"] == offset[110, "c"]
    write_comparison([tmp_path / "run"], tmp_path)
    compared = csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines())
    assert next(row["pairs"] for row in compared if (row["series"], row["measure"]) == ("a3", "cost")) == "8"


def test_a_run_cannot_go_on_once_a_log_is_gone(tmp_path):
    torchmemq.run(on_logs(env={"path": write_streets(tmp_path / "logs")}), tmp_path / "run")
    (tmp_path / "logs/drive3.csv").unlink()
    with pytest.raises(InputError, match=r"drive3\.csv: it has changed"):
        torchmemq.resume(tmp_path / "run")


@pytest.mark.parametrize("env", ["logs", "cellular"])
def test_yaml_and_python_defaults_agree(env):
    assert compose(f"env={env}") == configure("handover_memq", env)


def test_with_costs_that_are_logarithms_regret_is_a_ratio_of_rates(no_yardsticks):
    env = {"cost": "log_rate", "handover_cost": 1}
    ours, best = (torchmemq.train(on_logs(algo, env, runs=1)).rows[0] for algo in ("strongest", "exact"))
    assert best["cost"] < 0
    assert ours["regret"] == pytest.approx(math.exp(ours["cost"] - best["cost"]) - 1, rel=1e-4)
