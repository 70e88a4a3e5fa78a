import http.server
import os
import threading

import pytest
from helpers import command

PROGRAM = """
import torchmemq, wandb
from torchmemq.runs import tracking
wandb.setup()  # On a busy machine, W&B's own start would use up the patience.
tracking.PATIENCE_SECONDS = 4.0
torchmemq.run(torchmemq.configure("nearest", runs=1, trainer={"report": False}), "run")
"""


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
