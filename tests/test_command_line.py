import csv
import json

from helpers import QUICK, train_py
from wandb_files import read_run


def test_a_run_leaves_its_folder_and_an_offline_wandb_run(tmp_path):
    done = train_py("algo=mixed_memq", "env.nt=6", *QUICK, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "95% interval" in done.stdout
    (folder,) = (tmp_path / "outputs").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format"], summary["algo"], summary["samples"]) == (1, "mixed_memq", 2 * 40 * 8)
    rows = list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))
    assert [(row["step"], row["run"]) for row in rows] == [(step, run) for step in ("0", "20", "40") for run in "01"]
    assert summary["metrics"]["ape"]["mean"] == (float(rows[-1]["ape"]) + float(rows[-2]["ape"])) / 2
    assert {"policy.safetensors", "learning_curves.png", "map.png"} <= {path.name for path in folder.iterdir()}
    assert (folder / "report.html").read_text(encoding="utf-8").count("data:image/png") == 2
    logged = read_run(folder)
    assert [entry["ape"] for entry in logged.history if "ape" in entry][-1] == summary["metrics"]["ape"]["mean"]
    assert (logged.config["env"]["nt"], logged.exit_code) == (6, 0)


def test_a_sweep_gives_each_job_its_own_wandb_run_in_one_group(tmp_path):
    done = train_py("-m", "env.nt=2,4", "seed=0,1", *QUICK, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (sweep,) = (tmp_path / "outputs").iterdir()
    runs = [read_run(sweep / str(job)) for job in range(4)]
    assert [(run.config["env"]["nt"], run.config["seed"]) for run in runs] == [(2, 0), (2, 1), (4, 0), (4, 1)]
    assert len({run.id for run in runs}) == len({run.name for run in runs}) == 4
    assert {run.group for run in runs} == {sweep.name}


def test_bad_input_exits_with_one_line_and_no_traceback(tmp_path):
    done = train_py("env.nb=1", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("env.nb=1:")
    assert done.stderr.count("\n") == 1
