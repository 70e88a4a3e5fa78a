import http.server
import os
import threading
import time

import pytest
from helpers import command, small
from wandb_files import read_run, read_table, records

import torchmemq
from torchmemq.core.settings.config import WandbSettings
from torchmemq.runs import dashboard, tracking

PROGRAM = """
import torchmemq, wandb
from torchmemq.runs import tracking
wandb.setup()  # On a busy machine, W&B's own start would use up the patience.
tracking.PATIENCE_SECONDS = 4.0
torchmemq.run(torchmemq.configure("nearest", runs=1, trainer={"report": False}), "run")
"""
ON_THE_THREAD = """
import pathlib, threading, warnings
from torchmemq.core.settings.config import WandbSettings
from torchmemq.runs.tracking import Tracker
add = warnings._add_filter
def noted(*item, **options):
    add(*item, **options)
    # Python itself hides this one for a moment, when it starts a process.
    if BytesWarning not in item:
        print(threading.current_thread().name)
warnings._add_filter = noted
Tracker(WandbSettings(mode="offline"), pathlib.Path("."), "run", "group").finish(failed=False)
"""


def test_starting_wandb_changes_the_warning_filters_only_on_the_main_thread(tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_SERVICE", raising=False)
    done = command("-c", ON_THE_THREAD, cwd=tmp_path)
    assert (set(done.stdout.split()), done.stderr) == ({"MainThread"}, "")


@pytest.mark.parametrize("behaviour", ["down", "silent"])
def test_training_goes_on_when_wandb_fails_or_never_answers(tmp_path, monkeypatch, behaviour):
    # A run in this process leaves the address of its service, which the child would use in place of its own.
    monkeypatch.delenv("WANDB_SERVICE", raising=False)
    requests, release = [], threading.Event()

    class Mock(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(self.path)
            if behaviour == "silent":
                release.wait(120)
            else:
                self.send_error(503)

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Mock) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        logged_in = {"WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}", "WANDB_API_KEY": "0" * 40}
        try:
            done = command("-c", PROGRAM, cwd=tmp_path, env=os.environ | logged_in, timeout=100)
        finally:
            release.set()
            server.shutdown()
    assert requests
    assert done.returncode == 0
    assert "local files are the record" in done.stderr
    assert "Traceback" not in done.stderr
    assert (tmp_path / "run/summary.json").exists()


def test_a_slow_wandb_starts_no_new_call_and_its_last_one_ends_before_python_does(tmp_path, monkeypatch):
    at_exit, calls, answer = [], [], threading.Event()

    def slow_start(*arguments):
        answer.wait(60)
        calls.append("start")

    monkeypatch.setattr(tracking.Tracker, "_start", slow_start)
    monkeypatch.setattr(tracking.Tracker, "_close", lambda *arguments, **options: calls.append("close"))
    tracker = tracking.Tracker(WandbSettings(mode="offline"), tmp_path, "run", "group")
    monkeypatch.setattr(tracking, "PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(tracking.atexit, "register", lambda wait, seconds: at_exit.append(wait))
    tracker.finish(failed=False)
    answer.set()
    (wait,) = at_exit
    wait()
    assert calls == ["start"]


def tiny(**wandb):
    return small("nearest", runs=1, trainer={"report": False}, wandb={"mode": "offline", **wandb})


def test_two_runs_with_one_id_and_one_wandb_dir_both_keep_their_logs(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_DIR", str(tmp_path))
    monkeypatch.setenv("WANDB_RUN_ID", "same")
    for name in "ab":
        monkeypatch.setattr(tracking, "_TAKEN_IDS", set())
        torchmemq.run(tiny(), tmp_path / name)
        time.sleep(1)  # A log's folder is named by the second.
    torchmemq.resume(tmp_path / "a")
    assert len(list(tmp_path.glob("wandb/offline-run-*/run-same.wandb"))) == 2


def test_an_offline_log_is_whole_in_itself_and_goes_on_after_a_failed_call(tmp_path, monkeypatch, caplog):
    import wandb

    monkeypatch.setattr(dashboard, "point_of", lambda rows: {} if "W&B failed" in caplog.text else {}["a fault"])
    torchmemq.run(tiny(group="g" * 197), tmp_path / "run")
    run = read_run(tmp_path / "run")
    assert caplog.text.count("W&B failed") == 1
    assert "saving" in run.summary
    assert read_table(run, "units")
    assert not any(record.HasField("artifact") for record in records(next(run.folder.glob("*.wandb"))))
    assert len(run.group) == 128
    assert run.group != tracking._shortened("g" * 198)
    torchmemq.run(tiny(mode="auto"), tmp_path / "auto")
    assert not wandb.errors.term._silent


def test_an_upload_that_is_given_up_gets_our_warning(tmp_path, monkeypatch, caplog):
    import wandb

    finish = wandb.Run.finish

    def timed_out(run, **keywords):
        raises = run.settings.finish_timeout_raises
        finish(run, **keywords)
        if raises:
            raise TimeoutError

    monkeypatch.setattr(wandb.Run, "finish", timed_out)
    torchmemq.run(tiny(), tmp_path)
    assert f"wandb sync {tmp_path}" in caplog.text


def test_inputs_that_a_user_stages_through_wandb_launch_still_reach_the_run(tmp_path, monkeypatch):
    from wandb.sdk.launch.inputs.internal import StagedLaunchInputs

    runs = []
    monkeypatch.setattr(StagedLaunchInputs, "apply", lambda staged, run: runs.append(run))
    torchmemq.run(tiny(), tmp_path)
    assert len(runs) == 1


def test_a_finite_mdp_has_a_saving_too():
    result = torchmemq.train(small("iq", {"name": "harvesting", "queue": 2, "battery": 3, "channel": 2}, runs=1))
    standing, (of_rule,) = dashboard.standing_of(result), result.rules()["threshold"]
    assert (standing["best_rule"], standing["saving_of"]) == ("threshold", "regret")
    assert standing["saving"] == pytest.approx(1 - result.rows[-1]["regret"] / of_rule["regret"])
