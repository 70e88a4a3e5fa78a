"""The habits of Hydra, Optuna, Submitit, W&B and the shell. Commands run in this process where they can."""

import json
import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import hydra
import numpy as np
import optuna
import pytest
import wandb
import yaml
from helpers import FOREST, QUICK, ROOT, signalled, small
from safetensors.torch import load_file
from wandb_files import read_run

import torchmemq
from torchmemq import InputError
from torchmemq.cli.checking import check_arguments
from torchmemq.core.compute.resources import group_limits
from torchmemq.core.storage import files
from torchmemq.runs import tracking
from torchmemq.runs.report.comparison import Compared

QUIET = [*QUICK, "algo=iq", "trainer.report=false", "wandb.mode=disabled"]


@pytest.fixture
def train_py(in_this_process, monkeypatch, no_yardsticks, q_star_by_rollouts):
    monkeypatch.setattr("torchmemq.runs.report.comparison.compare", lambda *_: Compared([], [], ""))
    return lambda *arguments: in_this_process("train", *arguments)


def settings(folder):
    return json.loads((folder / "config.json").read_text())["settings"]


def test_whatever_hydra_composes_runs(train_py, tmp_path):
    (tmp_path / "o'brien/experiment/group").mkdir(parents=True)
    (tmp_path / "o'brien/experiment/group/name.yaml").write_text("# @package _global_\nseed: 5\n")
    own = ["experiment=group/name", "learning.explore_end=None", "network=glob(3*)"]
    train_py("-m", "--config-dir", "o'brien", *own, *QUIET, "hydra.sweep.dir=out")
    assert [(own["env"]["nb"], own["seed"]) for own in (settings(tmp_path / f"out/{job}") for job in "01")] == [
        (2, 5),
        (3, 5),
    ]
    (tmp_path / "o'brien").rename(tmp_path / "more")
    assert check_arguments([own[0], f"hydra.searchpath=[file://{tmp_path}/more]"], None, sweeping=False)


def test_paths_are_from_the_launch_folder_or_the_home_folder(train_py, tmp_path, monkeypatch):
    (home := tmp_path / "o'home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    for folder in (tmp_path, home):
        np.savez(folder / "forest.npz", **FOREST)
    train_py(*QUIET, "env=mdp", "env.path=forest.npz", "hydra.job.chdir=true", "hydra.run.dir=here")
    train_py(*QUIET, "env=mdp", "env.path=~/forest.npz", "hydra.run.dir='~/out'")
    found = [settings(folder)["env"]["path"] for folder in (tmp_path / "here", home / "out")]
    assert found == [str(tmp_path / "forest.npz"), str(home / "forest.npz")]
    assert torchmemq.load_policy("~/out").agents == 1


def test_resume_finishes_a_nested_sweep_and_the_jobs_that_never_began(train_py, tmp_path):
    train_py("-m", *QUIET, "seed=0,1,2", "hydra.sweep.dir=out", "hydra.sweep.subdir=${algo.name}/${seed}")
    jobs = [tmp_path / f"out/iq/{seed}" for seed in range(3)]
    before, untouched = [(job / "policy.safetensors").read_bytes() for job in jobs], (jobs[0] / "summary.json").stat()
    for name in ("summary.json", "policy.safetensors"):
        (jobs[1] / name).unlink()
    shutil.rmtree(jobs[2])
    train_py("resume=out")
    assert [(job / "policy.safetensors").read_bytes() for job in jobs] == before
    assert (jobs[0] / "summary.json").stat().st_mtime_ns == untouched.st_mtime_ns


def test_optuna_searches_the_objective(train_py, tmp_path, capsys):
    search = ["-m", *QUIET, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.sampler.seed=0"]
    search += ["hydra.sweeper.n_jobs=1", "learning.rate=interval(0.1,1)"]
    train_py(*search, "objective=cost", "hydra.sweep.dir=out")
    costs = [json.loads(path.read_text())["metrics"]["cost"]["mean"] for path in tmp_path.glob("out/*/summary.json")]
    assert (
        yaml.safe_load((tmp_path / "out/optimization_results.yaml").read_text())["best_value"]
        == min(costs)
        < max(costs)
    )
    with pytest.raises(SystemExit, match="2"):
        train_py(*search, "objective=rate_mean")
    assert "direction=maximize" in capsys.readouterr().err


def test_a_stored_study_that_was_stopped_goes_on_to_all_its_trials(train_py, tmp_path, monkeypatch):
    search = ["-m", *QUIET, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.sampler.seed=0"]
    search += ["hydra.sweeper.n_jobs=1", "hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=s"]
    with signalled(monkeypatch, signal.SIGINT, call=50), pytest.raises(SystemExit, match="130"):
        train_py(*search, "learning.rate_power=interval(0.1,1)", "hydra.sweep.dir=out")
    train_py("resume=out")
    regrets = [json.loads(own.read_text())["metrics"]["regret"]["mean"] for own in tmp_path.glob("out/*/summary.json")]
    trials = optuna.load_study("s", f"sqlite:///{tmp_path}/study.db").trials
    assert sorted(trial.value for trial in trials) == sorted(regrets)
    assert len({trial.params["learning.rate_power"] for trial in trials}) == 4


def test_a_stored_study_goes_on_past_a_stopped_trial_that_cannot_be_finished(train_py, tmp_path, monkeypatch):
    search = ["-m", *QUIET, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1"]
    search += ["hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=s", "hydra.sweeper.sampler.seed=0"]
    with signalled(monkeypatch, signal.SIGINT, call=5), pytest.raises(SystemExit, match="130"):
        train_py(*search, "learning.rate_power=interval(0.1,1)", "hydra.sweep.dir=out")
    next(tmp_path.glob("out/0/checkpoints/*")).write_bytes(b"damaged")
    with pytest.raises(SystemExit, match="2"):
        train_py("resume=out")
    assert len(list(tmp_path.glob("out/*/summary.json"))) == 1


def test_compose_works_inside_a_users_own_hydra_program():
    with hydra.initialize_config_dir(str(ROOT / "examples/algo"), version_base="1.2"):
        assert torchmemq.compose("network=6x4").env.nt == 6
        assert hydra.compose("double_q").first_share == 0.5
        assert str(hydra.version.getbase()) == "1.2"
    with pytest.raises(InputError, match="Could not override 'nt'"):
        torchmemq.compose("nt=6")


def test_a_requeued_submitit_job_ends_with_the_tables_of_an_unbroken_one(tmp_path):
    (tmp_path / "preempted.py").write_text(
        "import os, signal\n"
        "from torchmemq.qlearning.algos.iq import IndependentQ\n"
        "class Preempted(IndependentQ):\n"
        "    def learn(self, transition, step):\n"
        "        if step == 25:\n"
        "            open('signalled', 'a').write('x')\n"
        "            os.kill(os.getpid(), signal.SIGTERM)\n"
        "            os.kill(os.getpid(), signal.SIGUSR2)\n"
        "        super().learn(transition, step)\n"
    )
    launch = ["-m", "hydra/launcher=submitit_local", "algo.name=preempted:Preempted", "hydra.sweep.dir=out"]
    done = subprocess.run(
        [sys.executable, ROOT / "train.py", *launch, *QUIET], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert "requeue" in "".join(path.read_text() for path in tmp_path.glob("out/.submitit/*/*log.out")).lower()
    assert (tmp_path / "signalled").read_text() == "x"
    unbroken = torchmemq.train(torchmemq.compose(*QUIET)).policies[0].tensors["q"]
    assert load_file(tmp_path / "out/0/policy.safetensors")["run0/q"].tolist() == unbroken.tolist()


def test_a_closed_pipe_ends_quietly_and_loses_nothing(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, ROOT / "train.py", *QUIET, "env=sites", "hydra.run.dir=out"]
    done = subprocess.run(words, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "out/summary.json").exists()


def test_wandbs_variables_win_over_our_defaults_and_each_job_is_a_run(tmp_path, monkeypatch):
    for name, value in {"PROJECT": "theirs", "RUN_GROUP": "g", "TAGS": "a,b", "RUN_ID": "fixed"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    wandb.teardown()
    for name, sweep, own in (("job", tmp_path, {}), ("alone", None, {}), ("next", None, {"project": "mine"})):
        torchmemq.run(
            small("nearest", trainer={"report": False}, wandb={"mode": "offline", **own}), tmp_path / name, sweep=sweep
        )
    wandb.teardown()
    runs = [read_run(tmp_path / name) for name in ("job", "alone", "next")]
    assert [(run.project, run.group, run.id == "fixed") for run in runs] == [
        ("theirs", "g", False),
        ("theirs", "g", True),
        ("mine", "g", False),
    ]
    assert {"a", "b", "nearest"} < set(runs[0].tags)


@pytest.mark.parametrize(("offline", "mode"), [(False, "online"), (True, "offline")])
def test_beside_the_users_own_run_it_keeps_that_runs_mode(monkeypatch, offline, mode):
    monkeypatch.setattr(wandb, "setup", lambda: SimpleNamespace(settings=SimpleNamespace(mode="online")))
    monkeypatch.setattr(wandb, "run", SimpleNamespace(offline=offline, disabled=False))
    assert tracking._mode("auto") == mode


def test_the_example_sweep_gives_commands_that_compose():
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

    sweep = yaml.safe_load((ROOT / "examples/wandb_sweep.yaml").read_text())
    drawn = {name: {"value": own.get("min")} for name, own in sweep["parameters"].items()}
    assert sweep["command"][-1] == "${args_no_hyphens}"
    words = [*sweep["command"][3:-1], *create_sweep_command_args({"args": drawn})["args_no_hyphens"]]
    assert torchmemq.compose(*words) == torchmemq.compose("algo=iq", "env=cochannel", "learning.rate=0.1")


def test_rows_and_tensors_beyond_a_headers_room_are_stored(tmp_path, monkeypatch):
    config = small("iq", "game", trainer={"report": False})
    torchmemq.run(config, tmp_path / "plain")
    monkeypatch.setattr(files, "MAX_HEADER_BYTES", 100)
    torchmemq.run(config, tmp_path / "spilled")
    assert sorted(load_file(tmp_path / "spilled/policy.safetensors")) == ["#about", "run0/#", "run1/#"]
    plain, spilled = (torchmemq.resume(tmp_path / name, trainer={"steps": 80}) for name in ("plain", "spilled"))
    assert (plain.metrics, len(plain.rows)) == (spilled.metrics, len(spilled.rows))
    assert torchmemq.load_policy(tmp_path / "spilled", 1).tensors["q"].tolist() == plain.policy(1).tensors["q"].tolist()


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 5, "memory.max": 9}),
        ("3:cpu:/other\n7:memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": 5}),
        ("7:memory:/docker/id", {"memory/memory.limit_in_bytes": 5}),
    ],
)
def test_the_memory_limit_is_that_of_the_process(tmp_path, line, limits):
    for name, content in {
        "proc/self/cgroup": line,
        **{f"sys/fs/cgroup/{name}": own for name, own in limits.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(group_limits(tmp_path)) == 5
