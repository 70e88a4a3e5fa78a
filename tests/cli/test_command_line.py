import csv
import json

from helpers import QUICK, command, train_py
from wandb_files import read_run


def test_a_run_leaves_its_folder_and_an_offline_wandb_run(tmp_path):
    done = train_py("algo=mixed_memq", "env.nt=6", *QUICK, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "95% interval" in done.stdout
    (folder,) = (tmp_path / "outputs").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format"], summary["algo"], summary["samples"]) == (1, "mixed_memq", 2 * 40 * 8)
    rows = list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))
    assert [(row["step"], row["run"]) for row in rows] == [(step, run) for step in ("0", "8", "40") for run in "01"]
    assert summary["metrics"]["ape"]["mean"] == (float(rows[-1]["ape"]) + float(rows[-2]["ape"])) / 2
    assert {"policy.safetensors", "learning_curves.png", "map.png"} <= {path.name for path in folder.iterdir()}
    assert (folder / "report.html").read_text(encoding="utf-8").count("data:image/png") == 3
    logged = read_run(folder)
    assert [entry["ape"] for entry in logged.history if "ape" in entry][-1] == summary["metrics"]["ape"]["mean"]
    assert (logged.config["env"]["nt"], logged.exit_code) == (6, 0)


def test_sweeps_serial_and_joblib_agree_survive_a_failure_and_form_one_wandb_group(tmp_path):
    jobs = ["-m", "env.nt=1,2,4", "algo=iq", "env.size_m=40", *QUICK, "trainer.report=false"]
    serial = train_py(*jobs, "hydra.sweep.dir=serial", cwd=tmp_path)
    parallel = train_py(*jobs, "hydra.sweep.dir=joblib", "hydra/launcher=joblib", "wandb.mode=disabled", cwd=tmp_path)
    for done in (serial, parallel):
        assert done.returncode == 2
        assert ": 0. See the messages above, or error.txt" in done.stderr.splitlines()[-1]
    for job in "12":
        first, second = (
            json.loads((tmp_path / name / job / "summary.json").read_text()) for name in ("serial", "joblib")
        )
        assert first["metrics"] == second["metrics"]
    runs = [read_run(tmp_path / "serial" / job) for job in "12"]
    assert [(run.config["env"]["nt"], run.config["seed"]) for run in runs] == [(2, 0), (4, 0)]
    assert len({run.id for run in runs}) == len({run.name for run in runs}) == 2
    assert {"iq", "4x2"} < set(runs[-1].tags)
    report = read_run(tmp_path / "serial")
    assert {run.group for run in (*runs, report)} == {"serial"}
    assert any(name.startswith("figures/comparison") for name in report.history[0])


def test_bad_input_exits_with_one_line_and_no_traceback(tmp_path):
    done = command("-m", "torchmemq", "train", "env.nb=1", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("env.nb=1:")
    assert done.stderr.count("\n") == 1


def test_a_file_that_a_job_left_open_in_a_cycle_is_written_out(tmp_path):
    program = """
from torchmemq.cli.exits import collect_seldom
collect_seldom()
class Learner:
    def __del__(self):
        self.log.close()
learner = Learner()
learner.own, learner.log = learner, open("log.txt", "w")
learner.log.write("kept")
del learner
"""
    command("-c", program, cwd=tmp_path)
    assert (tmp_path / "log.txt").read_text() == "kept"
