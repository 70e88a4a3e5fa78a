"""A sweep of eight jobs on a Ray cluster of two nodes, with one worker killed midway, beside the serial sweep.

``make ray-sweep`` runs it. Both nodes are on loopback, and nothing is sent elsewhere. The status is 0 if the measures agree.
"""

import csv
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

import psutil

ROOT, JOBS, PATIENCE_S = Path(__file__).parents[1], 8, 120
SWEEP = ["-m", "algo=iq,mixed_memq", "seed=0,1,2,3", "env=cochannel", "runs=2", "trainer.steps=1000"]
SWEEP += ["trainer.streams=32", "trainer.checkpoint_seconds=0.5", "trainer.report=false", "wandb.mode=offline"]


def _wait_for(condition: Callable[[], object], what: str) -> None:
    end = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > end:
            sys.exit(f"Waited {PATIENCE_S} s for {what}.")
        time.sleep(0.1)


@contextmanager
def cluster(home: Path) -> Iterator[tuple[str, list[psutil.Process]]]:
    """The address, and the two nodes."""
    # Without this file Ray asks the metadata addresses of three clouds, even with its usage statistics off.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    os.environ.update(HOME=str(home), RAY_TMPDIR=str(home), RAY_USAGE_STATS_ENABLED="0", WANDB_ERROR_REPORTING="false")
    # Despite its name, this keeps Ray on loopback on Linux too.
    os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex())
    from ray.cluster_utils import Cluster

    both = Cluster()
    try:
        with chdir(home):
            nodes = [both.add_node(num_cpus=1, object_store_memory=10**8, include_dashboard=False) for _ in range(2)]
        yield both.address, [psutil.Process(node.all_processes["raylet"][0].process.pid) for node in nodes]
    finally:
        both.shutdown()


def _job_of(node: psutil.Process) -> tuple[psutil.Process, Path] | None:
    """A worker of this node that is training, and the folder whose lock it holds."""
    for worker in node.children(recursive=True):
        with suppress(psutil.Error):
            for file in worker.open_files():
                if Path(file.path).name == ".lock" and (Path(file.path).parent / "checkpoints").exists():
                    return worker, Path(file.path).parent
    return None


def _measures(job: Path) -> list[dict[str, str]]:
    rows = csv.DictReader((job / "metrics.csv").read_text().splitlines())
    return [row | {"train_seconds": ""} for row in rows]


def main() -> None:
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryDirectory() as scratch:
        train, quietly = [sys.executable, str(ROOT / "train.py")], subprocess.DEVNULL
        with cluster(Path(home)) as (address, nodes):
            on_ray = ["hydra/launcher=ray", f"hydra.launcher.ray.init.address={address}", "hydra.sweep.dir=ray"]
            with subprocess.Popen([*train, *SWEEP, *on_ray], cwd=scratch, stdout=quietly) as sweep:
                _wait_for(lambda: sweep.poll() is not None or all(map(_job_of, nodes)), "a job on each node")
                if not (victim := _job_of(nodes[1])):
                    sys.exit("The sweep ended before both nodes had a job.")
                victim[0].kill()
                was_midway = not (victim[1] / "summary.json").exists()
        print(
            f"Killed the worker of job {victim[1].name}{' midway' * was_midway}. The sweep's status: {sweep.returncode}."
        )
        if sweep.returncode:
            subprocess.run([*train, "resume=ray"], cwd=scratch, stdout=quietly, check=True)
        subprocess.run([*train, *SWEEP, "hydra.sweep.dir=serial"], cwd=scratch, stdout=quietly, check=True)
        jobs = [(Path(scratch, "ray", str(job)), Path(scratch, "serial", str(job))) for job in range(JOBS)]
        same = sum(_measures(on_ray) == _measures(serial) for on_ray, serial in jobs)
        logs = len(list(Path(scratch).glob("ray/*/wandb/offline-run-*")))
    print(f"{same} of {JOBS} jobs have the measures of the serial sweep, in {logs} W&B runs.")
    sys.exit(same != JOBS or logs != JOBS or not was_midway)


if __name__ == "__main__":
    main()
