"""The device, the threads and the memory that an experiment may use."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from torchmemq import registry
from torchmemq.config import Config
from torchmemq.errors import InputError
from torchmemq.evaluation.choose import evaluation_bytes
from torchmemq.kernels.dispatch import backend

GIGABYTE = 10**9


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"device={name}: PyTorch finds no such device on this machine. Use device=cpu.") from None
    return device


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        # Containers and Slurm jobs get less than the machine has.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def runs_per_chunk(config: Config, device: torch.device) -> int:
    """How many runs fit in ``trainer.memory_gb`` together; at least one, unless the machine cannot hold even that."""
    env, learner = registry.find("env", config.env.name), registry.find("algo", config.algo.name)
    spaces, trainer = env.describe(config.env), config.trainer
    needed = (
        env.bytes_per_run(config.env, trainer.streams)
        + learner.bytes_per_run(config, spaces)
        + evaluation_bytes(config, env)
    )
    if needed > (free := free_bytes(device)):
        coarser = "Raise env.step_m, or lower env.nt," if hasattr(config.env, "step_m") else "Lower"
        raise InputError(
            f"algo={config.algo.name}: one run with {spaces.agents} agents, {spaces.states:,} local states and "
            f"{trainer.steps * trainer.streams:,} samples needs about {needed / GIGABYTE:,.0f} GB, and "
            f"{free / GIGABYTE:.0f} GB are free. {coarser} trainer.steps or trainer.streams."
        )
    most = max(1, int(min(trainer.memory_gb * GIGABYTE, free) // needed))
    chunks = -(-config.runs // most)
    return -(-config.runs // chunks)


@contextmanager
def computing(config: Config) -> Iterator[None]:
    """Use the configured backend and number of threads, and put the old ones back afterwards."""
    import numba

    before = torch.get_num_threads(), numba.get_num_threads()
    threads = config.trainer.threads or before[0]
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    torch.set_num_threads(threads)
    try:
        with backend(config.trainer.backend), torch.no_grad():
            yield
    finally:
        numba.set_num_threads(before[1])
        torch.set_num_threads(before[0])
