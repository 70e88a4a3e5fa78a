import csv
import errno
import json
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from helpers import QUICK, ROOT, STEPPED, TINY, as_in_the_paper, command, signalled, small
from safetensors.torch import load_file, save_file
from wandb_files import read_run

import torchmemq
from torchmemq import InputError
from torchmemq.core.settings import registry
from torchmemq.core.storage import files
from torchmemq.handover.learning.curve import Curve
from torchmemq.qlearning.algos.base import FixedRule
from torchmemq.qlearning.algos.iq import IndependentQ
from torchmemq.runs.folder import claimed

LEARNERS = [name for name in STEPPED if not issubclass(registry.find("algo", name), FixedRule)]
CROWDED = TINY | {"nt": 3, "coupling": "cochannel", "threshold_db": -38}
TRAINER = {"report": False, "checkpoint_seconds": 0, "threads": 1, "steps": 40}
CHECKPOINT = "checkpoints/runs_0-1.safetensors"


def stored(folder):
    """Every table, and every row of metrics.csv without its timing. The PTT's spare room depends on where blocks ended."""
    tensors = {
        path.name: {k: v.tolist() for k, v in load_file(path).items() if ".ptt." not in k}
        for path in folder.rglob("*.safetensors")
    }
    rows = list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))
    return tensors, [row | {"train_seconds": ""} for row in rows]


def content(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def test_runs_killed_at_any_moment_end_bit_identical_to_unbroken_ones(tmp_path):
    shared = {"trainer": TRAINER, "evaluation": {"count": 8}, "learning": {"min_visits": 2}}
    configs = [small(algo, CROWDED, **shared) for algo in LEARNERS] + [
        small(
            "mixed_memq",
            CROWDED | {"handover_cost": 1},
            cousins={"backup": "sampled", "common_buffer": False},
            **shared,
        ),
        small("factored_memq", CROWDED | {"handover_cost": 1, "mobility": "waypoint"}, **shared),
        small("memq", CROWDED, cousins={"grids_m": [20, 7]}, **shared),
        small("memq", {"name": "gym", "id": "FrozenLake-v1"}, cousins={"orders": [2], "choose_from": [3, 4]}, **shared),
        small("memq", {"name": "mdp", "states": 9}, **shared | {"trainer": TRAINER | {"memory_gb": 1e-9}}),
        *(as_in_the_paper(algo, CROWDED, **shared) for algo in ("mixed_memq", "central_memq")),
    ]
    (tmp_path / "experiments.json").write_text(json.dumps([config.to_dict() for config in configs]))
    done = command(ROOT / "tests/killing.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for index, config in enumerate(configs):
        assert stored(tmp_path / f"{index}/killed") == stored(tmp_path / f"{index}/unbroken"), config.algo.name
        assert len(stored(tmp_path / f"{index}/killed")[1]) == 2 * 9
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("numbers", [[signal.SIGINT], [signal.SIGTERM], [signal.SIGHUP, signal.SIGHUP]])
def test_a_signal_saves_and_stops(tmp_path, monkeypatch, numbers):
    config = small("iq", trainer=TRAINER | {"checkpoint_seconds": None})
    torchmemq.run(config, tmp_path / "unbroken")
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with signalled(monkeypatch, *numbers, call=11), pytest.raises(KeyboardInterrupt) as stop:
        torchmemq.run(config, tmp_path / "stopped")
    assert stop.value.exit_status == 128 + numbers[0]
    assert 10 < load_file(tmp_path / "stopped" / CHECKPOINT)["step"] < 40
    torchmemq.resume(tmp_path / "stopped")
    assert stored(tmp_path / "stopped")[1] == stored(tmp_path / "unbroken")[1]


def test_under_nohup_a_hang_up_changes_nothing(tmp_path, monkeypatch):
    with signalled(monkeypatch, signal.SIGHUP, call=11):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        assert torchmemq.run(small("iq", trainer=TRAINER), tmp_path).rows[-1]["step"] == 40


def test_a_closed_terminal_saves_and_the_resumed_run_has_its_whole_curve_in_wandb(tmp_path, in_this_process):
    settings = [*QUICK, "algo=iq", "trainer.steps=3000", "trainer.checkpoint_seconds=0", "trainer.report=false"]
    arguments = [sys.executable, ROOT / "train.py", *settings, "hydra.run.dir=run"]
    window, terminal = os.openpty()
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with subprocess.Popen(arguments, cwd=tmp_path, preexec_fn=lambda: os.login_tty(terminal)) as process:
        os.close(terminal)
        while process.poll() is None and not (tmp_path / "run" / CHECKPOINT).exists():
            time.sleep(0.02)
        os.close(window)
    assert process.returncode == 129
    first = read_run(tmp_path / "run")
    assert "Saved in run" in in_this_process("train", "resume=run", "algo=iq")
    second = read_run(tmp_path / "run", 0)
    assert (first.exit_code, second.exit_code, len(list(tmp_path.glob("run/wandb/offline-run-*")))) == (1, 0, 1)
    assert (first.id, first.name, first.group) == (second.id, second.name, second.group)
    assert [entry["step"] for entry in second.history if "regret" in entry] == [0, 64, 3000]
    assert not (tmp_path / "outputs").exists()


@pytest.fixture
def finished(tmp_path):
    torchmemq.run(small("iq", trainer=TRAINER | {"steps": 20, "checkpoint_seconds": 60}), tmp_path)
    return tmp_path


def test_a_run_on_logs_stops_and_goes_on_to_the_same_tables(brief_scoring, tmp_path, monkeypatch, no_yardsticks):
    config, fit = (
        torchmemq.configure("handover_memq", "logs", runs=1, trainer={"report": False}, wandb={"mode": "disabled"}),
        Curve.loop,
    )
    torchmemq.run(config, tmp_path / "unbroken")
    with monkeypatch.context() as patch:
        patch.setattr(
            Curve, "loop", lambda *given: fit(*given) or (given[3] == 2 and signal.raise_signal(signal.SIGTERM))
        )
        with pytest.raises(KeyboardInterrupt):
            torchmemq.run(config, tmp_path / "stopped")
    assert load_file(tmp_path / "stopped/checkpoints/runs_0-0.safetensors")["step"] == 2
    torchmemq.resume(tmp_path / "stopped")
    assert stored(tmp_path / "stopped") == stored(tmp_path / "unbroken")


def test_a_finished_run_can_be_extended(finished):
    before = stored(finished)[1]
    result = torchmemq.resume(finished, trainer={"steps": 60})
    assert [row["step"] for row in result.rows if row["run"] == 0] == [0, 10, 20, 30, 60]
    assert stored(finished)[1][:6] == before
    assert json.loads((finished / "summary.json").read_text())["samples"] == 2 * 60 * 8


def rewritten(path, tensors=lambda own: own, **about):
    old, metadata = files.read_tensors(path, "policy" if path.name == files.POLICY else "checkpoint")
    save_file(tensors(old), path, {"torchmemq": json.dumps(metadata | about)})


def with_nan(tensors):
    return {name: own * torch.nan if name.endswith(("values", "/q")) else own for name, own in tensors.items()}


@pytest.mark.parametrize(("name", "use"), [(CHECKPOINT, torchmemq.resume), (files.POLICY, torchmemq.load_policy)])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "truncated"),
        (lambda path: path.write_bytes(b"\x80\x04 a pickle"), "of another kind"),
        (lambda path: save_file({"weight": torch.ones(1)}, path), "not written by torchmemq"),
        (lambda path: rewritten(path, content="cached answer"), "it holds a cached answer"),
        (lambda path: rewritten(path, format=3), "format 3, and this release reads up to 2. Upgrade"),
        (lambda path: rewritten(path, with_nan), "holds NaN"),
    ],
)
def test_a_damaged_file_gets_one_message_and_nothing_is_touched(finished, name, use, damage, message):
    damage(finished / name)
    before = content(finished)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        use(finished)
    assert content(finished) == before


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda folder: torchmemq.resume(folder, env={"nt": 5}), r"env.nt=5: .*config.json has env.nt=2"),
        (lambda folder: torchmemq.resume(folder, gamma=0.5), "gamma=0.5: "),
        (lambda folder: torchmemq.resume(folder, algo="scq"), "algo=scq: a stored run keeps its algo"),
        (lambda folder: torchmemq.resume(folder, trainer={"steps": 5}), "trainer.steps=5: the run has 20"),
        (lambda folder: torchmemq.resume(folder, trainer={"step": 50}), "Did you mean trainer.steps"),
        (lambda folder: torchmemq.run(small(), folder), "already holds a run"),
        (lambda folder: torchmemq.run(small(), folder / "summary.json/run"), "cannot be written"),
        (lambda folder: torchmemq.resume(folder / "checkpoints"), "no such file"),
    ],
)
def test_conflicts_are_refused_and_nothing_is_touched(finished, act, message):
    before = content(finished)
    with pytest.raises(InputError, match=message):
        act(finished)
    assert content(finished) == before


def test_two_processes_cannot_share_a_folder(finished):
    with claimed(finished), pytest.raises(InputError, match="another process"):
        torchmemq.resume(finished)


def test_a_changed_input_file_is_refused(tmp_path):
    (tmp_path / "sites.csv").write_text("x,y\n0,0\n50,50\n")
    torchmemq.run(
        small("iq", {"name": "sites", "step_m": 10, "path": tmp_path / "sites.csv"}, trainer=TRAINER), tmp_path / "run"
    )
    (tmp_path / "sites.csv").write_text("x,y\n0,50\n50,0\n")
    with pytest.raises(InputError, match=r"sites\.csv: it has changed"):
        torchmemq.resume(tmp_path / "run")


@pytest.mark.parametrize("fault", ["disk", "nan"])
def test_a_full_disk_or_a_nan_leaves_the_last_good_files(finished, monkeypatch, fault):
    before, calls = content(finished), iter([None])

    def fsync(descriptor):
        if next(calls, "full"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        if fault == "disk":
            patch.setattr(os, "fsync", fsync)
        else:
            patch.setattr(IndependentQ, "learn", lambda learner, *_: learner.table.values.fill_(torch.nan))
        with pytest.raises(
            InputError, match="No space left.*Free some space" if fault == "disk" else "table.values holds NaN"
        ):
            torchmemq.resume(finished, trainer={"steps": 60})
    assert content(finished) | {finished / files.CONFIG: b""} == before | {finished / files.CONFIG: b""}
    assert torchmemq.resume(finished).rows[-1]["step"] == 60
