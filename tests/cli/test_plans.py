"""A sweep goes on from what it planned, and a user's YAML files hold."""

import errno
import json
import signal

import pytest
from helpers import ROOT, signalled

from torchmemq import compose, evaluate

SMALL = [
    "env=scheduling",
    "env.queue=2",
    "runs=2",
    "trainer.streams=2",
    "evaluation.count=1",
    "wandb.mode=disabled",
    "trainer.report=false",
]


@pytest.fixture
def train_py(in_this_process, monkeypatch):
    monkeypatch.setattr("torchmemq.runs.report.comparison.write_page", lambda *_, **__: [])
    monkeypatch.setattr("torchmemq.runs.report.paper.save_figure", lambda *_: b"")
    return lambda *arguments: in_this_process("train", *arguments)


def jobs_in(sweep):
    return [json.loads((path.parent / "config.json").read_text())["settings"] for path in sweep.glob("*/summary.json")]


def users_file(tmp_path, name, text):
    (path := tmp_path / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


@pytest.mark.parametrize(
    ("name", "text", "arguments"),
    [
        ("lab.yaml", "defaults: [config, _self_]\ngamma: 0.7", ["--config-name", "lab"]),
        ("experiment/lab.yaml", "# @package _global_\ngamma: 0.7", ["experiment=lab"]),
    ],
)
def test_a_resumed_sweep_runs_each_planned_job_once_whatever_became_of_its_files(
    train_py, tmp_path, monkeypatch, name, text, arguments
):
    file = users_file(tmp_path, name, text)
    sweep = [
        "seed=shuffle(range(0,5))",
        "-m",
        "--config-dir",
        "mine",
        *arguments,
        "algo=iq",
        "trainer.steps=10",
        *SMALL,
    ]
    with signalled(monkeypatch, signal.SIGINT, call=12), pytest.raises(SystemExit, match="130"):
        train_py(*sweep, "hydra.sweep.dir=out")
    file.unlink()
    train_py("resume=out")
    assert sorted((job["seed"], job["gamma"]) for job in jobs_in(tmp_path / "out")) == [
        (seed, 0.7) for seed in range(5)
    ]


def test_a_killed_extension_goes_on_to_its_length_in_every_job(train_py, tmp_path, monkeypatch):
    train_py("-m", *SMALL, "algo=iq", "seed=0,1,2", "trainer.steps=10", "hydra.sweep.dir=out")
    with signalled(monkeypatch, signal.SIGINT, call=25), pytest.raises(SystemExit, match="130"):
        train_py("resume=out", "trainer.steps=30")
    train_py("resume=out")
    assert [json.loads(path.read_text())["samples"] for path in tmp_path.glob("out/*/summary.json")] == [120] * 3
    with pytest.raises(SystemExit, match="2"):
        train_py("resume=out", "gamma=0.1")
    train_py("resume=out")


@pytest.mark.parametrize("still_written", [(), ("plan.json", "multirun.yaml")])
def test_a_sweep_on_a_full_disk_fails(train_py, monkeypatch, capsys, still_written):
    from pathlib import Path

    replace = Path.replace

    def full(partial, path):
        if path.name not in still_written:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(partial, path)

    monkeypatch.setattr(Path, "replace", full)
    with pytest.raises(SystemExit, match="2"):
        train_py("-m", *SMALL, "algo=iq", "seed=0,1", "hydra.sweep.dir=out")
    assert "No space left" in capsys.readouterr().err


@pytest.mark.parametrize("file", ["checkpoints/runs_0-1.safetensors", "policy.safetensors"])
def test_a_file_that_is_damaged_in_its_middle_is_refused(train_py, tmp_path, capsys, file):
    train_py(*SMALL, "algo=iq", "trainer.steps=10", "hydra.run.dir=out")
    content, record = bytearray((tmp_path / "out" / file).read_bytes()), (tmp_path / "out/config.json").read_text()
    content[-40] ^= 1
    (tmp_path / "out" / file).write_bytes(content)
    with pytest.raises((SystemExit, ValueError)) as refusal:
        evaluate(tmp_path / "out") if file.startswith("policy") else train_py("resume=out", "trainer.steps=20")
    assert "does not match its digest" in capsys.readouterr().err + str(refusal.value)
    assert (tmp_path / "out/config.json").read_text() == record


def test_a_users_algorithm_file_holds_or_is_said_to_have_lost(train_py, tmp_path):
    text = "# @package _global_\nalgo: {name: memq}\ncousins: {weighting: distance, orders: []}\ntrainer: {steps: 7}"
    users_file(tmp_path, "algo/planner.yaml", text)
    said = train_py("--config-dir", "mine", "algo=planner", *SMALL[2:], *SMALL[:2], "hydra.run.dir=out/0")
    assert jobs_in(tmp_path / "out")[0]["cousins"]["weighting"] == "distance"
    assert "algo/planner.yaml lost to a later group in trainer.steps=7 (it is 400)." in said


def test_a_users_file_is_not_hidden_by_a_built_in_one_of_its_name(train_py, tmp_path):
    assert compose("algo=double_q").algo.name == "double_q"
    train_py(
        "--config-dir",
        ROOT / "examples",
        "algo=double_q",
        "algo.first_share=0.3",
        *SMALL,
        "trainer.steps=4",
        "hydra.run.dir=out/0",
    )
    assert jobs_in(tmp_path / "out")[0]["algo"] == {"name": "double_q:DoubleQ", "first_share": 0.3}


def test_tune_takes_a_users_folder(in_this_process):
    fixed = [f"learning.{name}" for name in ("gamma=0.5", "rate=1", "rate_power=1")]
    said = in_this_process(
        "tune",
        "iq",
        "env=queue",
        "--config-dir",
        ROOT / "examples",
        *fixed,
        "trainer.steps=4",
        "runs=1",
        "--workers=1",
        "--measure=cost",
    )
    assert said.startswith("algo=iq learning.explore_end=")


def test_tune_without_an_algorithm_first_shows_how_to_name_one(in_this_process, capsys):
    with pytest.raises(SystemExit, match="2"):
        in_this_process("tune", "env=cochannel", "algo=iq")
    assert "name the algorithms first" in capsys.readouterr().err


def test_the_command_prints_the_leading_measures_and_the_others_on_request(train_py):
    short, long = (
        train_py(*SMALL, "algo=memq", "trainer.steps=4", f"trainer.all_measures={own}") for own in (False, True)
    )
    assert len(short.splitlines()) <= 20
    assert "aqd" not in short
    assert "\naqd " in long
