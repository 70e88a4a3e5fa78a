"""Problems are known by their content, and each unit counts once."""

import csv
import json
import shutil

import numpy as np
import pytest
from drive_logs import on_logs, street, write
from helpers import FOREST, small

import torchmemq
from torchmemq.runs.report.comparison import compare
from torchmemq.runs.rows import saving, summarise

NO_REPORT = {"trainer": {"report": False}}


@pytest.fixture
def compared(tmp_path, monkeypatch):
    """The line on what differs, and the rows of the table that are of the cost."""
    monkeypatch.setattr("torchmemq.runs.report.comparison.write_page", lambda *_, **__: [])

    def of(*names):
        notes = compare([tmp_path / name for name in names], tmp_path / "report").notes
        why_apart = "".join(note for note in notes if "differ in" in note)
        table = csv.DictReader((tmp_path / "report/comparison.csv").read_text().splitlines())
        return why_apart, [row for row in table if row["measure"] == "cost"]

    return of


def test_other_content_under_one_path_is_another_problem_and_a_copy_is_the_same(tmp_path, compared):
    def run(algo, file, reward, folder):
        np.savez(tmp_path / file, **FOREST | {"R": FOREST["R"] * reward})
        torchmemq.run(small(algo, {"name": "mdp", "path": tmp_path / file}, **NO_REPORT), tmp_path / folder)

    run("iq", "a.npz", 1, "first")
    run("iq", "a.npz", 5, "other")
    run("memq", "b.npz", 1, "copy")
    assert compared("first", "copy")[0] == ""
    assert compared("first", "other")[0].endswith("they differ in the content of env.path.")
    table = list(csv.DictReader((tmp_path / "report/comparison.csv").read_text().splitlines()))
    assert len({row["problem"] for row in table if row["series"] == "iq"}) == 2


def test_a_drive_is_paired_and_counted_once_whatever_its_name_or_fold(tmp_path, compared):
    for drive in range(8):
        write(tmp_path / f"logs/{drive}.csv", street(drive))
        write(tmp_path / f"renamed/walk {7 - drive}.csv", street(drive))
    for folder, algo, logs, seed in (
        ("a", "exact", "logs", 0),
        ("b", "exact", "renamed", 1),
        ("c", "strongest", "renamed", 2),
    ):
        config = on_logs(algo, {"path": tmp_path / logs / "*.csv"}, seed=seed)
        cost = torchmemq.run(config, tmp_path / folder).metrics["cost"]["mean"]
    why_apart, (exact, strongest, *_) = compared("a", "b", "c")
    assert (why_apart, exact["runs"], strongest["pairs"]) == ("", "8", "8")
    assert float(strongest["difference"]) == pytest.approx(cost - float(exact["mean"]))


def city(seed, runs):
    tiny = {"run": {"duration_s": 4.0, "warmup_s": 0.0}, "mobility": {"users": 5}, "radio": {"map_res_m": 20.0}}
    env = {"name": "cellular", "card": "indoor-office-4ghz", "scenario": tiny, "train_minutes": 0.05}
    return torchmemq.configure("strongest", env, seed=seed, runs=runs, wandb={"mode": "disabled"}, **NO_REPORT)


def test_a_world_that_two_jobs_score_counts_once(tmp_path, compared, no_yardsticks):
    for seed in (0, 1):
        torchmemq.run(city(seed, 2), tmp_path / f"jobs/{seed}")
    whole = torchmemq.train(city(0, 3)).metrics["cost"]
    (row,) = compared("jobs")[1]
    assert row["runs"] == "15"
    assert [float(row[name]) for name in ("mean", "low", "high")] == pytest.approx([whole["mean"], *whole["ci95"]])


def test_a_city_under_an_earlier_model_is_another_problem_and_is_trained_anew(tmp_path, compared, no_yardsticks):
    torchmemq.run(city(0, 1), tmp_path / "new")
    shutil.copytree(tmp_path / "new", tmp_path / "old")
    record = json.loads((tmp_path / "old/config.json").read_text())
    del record["model"]
    (tmp_path / "old/config.json").write_text(json.dumps(record))
    assert compared("new", "old")[0].endswith("they differ in env.model.")
    torchmemq.resume(tmp_path / "old")
    assert compared("new", "old")[0] == ""
    assert (tmp_path / "old/outdated_1/summary.json").read_bytes() == (tmp_path / "new/summary.json").read_bytes()


def test_the_interval_of_a_saving_is_that_of_the_ratio():
    theirs = [{"run": run, "cost": cost} for run, cost in enumerate([1, 3, 10, 30, 100])]
    ours = [row | {"cost": 0.4 * row["cost"]} for row in theirs]
    assert saving(ours, theirs) == {"mean": 0.6, "ci95": [0.6, 0.6]}
    rewards = ([{"run": 0, "reward": reward}] for reward in (12, 10))
    assert saving(*rewards, "reward")["mean"] == 0.2


def test_repeats_of_a_drive_do_not_add_to_its_weight():
    rows = [
        {"seed": seed, "run": 0, "drive": drive, "cost": cost}
        for seed, drive, cost in ((0, "a", 1), (1, "a", 3), (0, "b", 8))
    ]
    assert summarise(rows, "cost")["mean"] == 5
