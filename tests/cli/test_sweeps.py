"""What a sweep leaves in W&B, and how one that was stopped goes on."""

import csv
import json
import shlex
import signal

import pytest
from drive_logs import write_streets
from helpers import QUICK, signalled
from wandb_files import read_run, read_table

from torchmemq.cli.sweeps import for_ray

ON_CO_CHANNEL = [*QUICK, "env=cochannel", "env.step_m=20", "trainer.report=false"]


@pytest.fixture
def train_py(in_this_process, monkeypatch, q_star_by_rollouts, brief_scoring):
    monkeypatch.setattr("torchmemq.runs.report.comparison.write_page", lambda *_, **__: [])
    return lambda *arguments: in_this_process("train", *arguments)


@pytest.mark.parametrize(
    ("problem", "algos"),
    [
        (ON_CO_CHANNEL, "iq,factored_memq,max_sinr,nearest"),
        (["env=logs", "env.path=drives", "runs=2", "trainer.report=false"], "a3_map,strongest,handover_memq"),
    ],
)
def test_wandb_has_the_ranking_and_the_savings_of_the_comparison(train_py, tmp_path, problem, algos):
    write_streets(tmp_path / "drives")
    train_py("-m", *problem, f"algo={algos}", "hydra.sweep.dir=out")
    runs = {algo: read_run(tmp_path / f"out/{job}") for job, algo in enumerate(algos.split(","))}
    table = list(csv.DictReader((tmp_path / "out/comparison.csv").read_text().splitlines()))
    costs = {row["series"]: row for row in table if row["measure"] == "cost" and row["series"] in runs}
    by_saving = sorted(runs, key=lambda algo: -runs[algo].summary["saving"])
    assert by_saving == sorted(runs, key=lambda algo: int(costs[algo]["rank"]))
    assert len({run.summary["saving"] for run in runs.values()}) > 2
    ends = {run.summary["samples"] for run in runs.values()}
    for algo, run in runs.items():
        saving = [run.summary[name] for name in ("saving", "ci95/saving_low", "ci95/saving_high")]
        assert saving == pytest.approx([float(costs[algo][name]) for name in ("saving", "saving_low", "saving_high")])
        assert run.summary["best_rule"] == costs[algo]["best_rule"]
        assert run.summary["saving"] == pytest.approx(1 - run.summary["cost"] / run.summary["best_rule/cost"], abs=1e-6)
        assert run.summary["optimum/cost"] <= run.summary["best_rule/cost"]
        for curve in ("cost", "best_rule/cost"):
            samples = [entry["samples"] for entry in run.history if curve in entry]
            assert (samples[0], {samples[-1]}) == (0, ends)
        units = [row for row in read_table(run, "units") if row["rule"] == algo]
        assert len(units) == int(costs[algo]["runs"])
        assert run.config["versions"]["torchmemq"]
        assert bool(run.config["inputs"]) == ("env=logs" in problem)
    assert len({run.config["problem"] for run in runs.values()}) == 1
    logged = read_table(read_run(tmp_path / "out"), "comparison")
    assert [["" if own is None else str(own) for own in row.values()] for row in logged] == [
        list(row.values())[:-1] for row in table
    ]


def in_wandb(sweep):
    """Each run's name, group and curve."""
    runs = [read_run(log.parents[1]) for log in sorted(sweep.rglob("offline-run-*"))]
    curves = [[(entry["_step"], entry.get("samples"), entry.get("cost")) for entry in run.history] for run in runs]
    return [(run.name, run.group, run.exit_code, curve) for run, curve in zip(runs, curves, strict=True)]


def test_a_stopped_sweep_goes_on_with_the_command_given_and_ends_as_an_unbroken_one(
    train_py, tmp_path, monkeypatch, capsys
):
    sweep = ["-m", *QUICK, "algo=iq", "seed=range(3)", "trainer.report=false", "hydra.sweep.dir=${oc.env:AT}/a_sweep"]
    monkeypatch.setenv("AT", "unbroken")
    train_py(*sweep)
    monkeypatch.setenv("AT", "my runs")
    stopped, arguments = tmp_path / "my runs/a_sweep", sweep
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    for number, call in ((signal.SIGINT, 25), (signal.SIGHUP, 35)):
        with signalled(monkeypatch, number, call=call), pytest.raises(SystemExit, match=str(128 + number)):
            train_py(*arguments)
        command = shlex.split(capsys.readouterr().err.partition("Go on with:")[2])
        assert command == ["torchmemq", "train", f"resume={stopped}"]
        arguments = command[2:]
    assert [(stopped / job).exists() for job in "012"] == [True, True, False]
    train_py(*arguments)
    monkeypatch.chdir(stopped)
    train_py("resume=.")
    assert in_wandb(stopped) == in_wandb(tmp_path / "unbroken/a_sweep")
    assert [name for name, *_ in in_wandb(stopped)][-1] == "comparison"


def test_a_job_that_was_killed_after_its_results_still_reaches_wandb(train_py, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("torchmemq.runs.tracking.Tracker.log_result", lambda *_: exec("raise KeyboardInterrupt"))
        with pytest.raises(SystemExit):
            train_py("-m", *QUICK, "algo=iq", "trainer.report=false", "hydra.sweep.dir=out")
    assert json.loads((tmp_path / "out/0/summary.json").read_text())
    train_py("resume=out")
    assert "saving" in read_run(tmp_path / "out/0").summary


def test_a_job_that_fails_again_does_not_keep_a_resumed_sweep_from_its_other_jobs(train_py, tmp_path, monkeypatch):
    with signalled(monkeypatch, signal.SIGINT, call=5), pytest.raises(SystemExit, match="130"):
        train_py(
            "-m", *QUICK, "algo=iq", "seed=0,1", "wandb.mode=disabled", "trainer.report=false", "hydra.sweep.dir=out"
        )
    next(tmp_path.glob("out/0/checkpoints/*")).write_bytes(b"damaged")
    with pytest.raises(SystemExit, match="2"):
        train_py("resume=out")
    assert "cannot be read" in (tmp_path / "out/0/error.txt").read_text()
    assert (tmp_path / "out/1/summary.json").exists()


def test_on_ray_the_folder_is_absolute_and_a_cluster_keeps_its_own_object_store(tmp_path, monkeypatch):
    (tmp_path / "hydra/launcher").mkdir(parents=True)
    (tmp_path / "hydra/launcher/like_ray.yaml").write_text("_target_: plugin.RayLauncher\nray: {init: {address: null}}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    on_ray = ["hydra/launcher=like_ray", "hydra.sweep.dir=out"]
    assert for_ray(on_ray[1:], ".") == []
    assert for_ray(on_ray, ".") == [f"hydra.sweep.dir='{tmp_path}/out'"]
    assert for_ray([*on_ray, "hydra.launcher.ray.init.address=auto"], ".")[1].endswith("object_store_memory=null")
