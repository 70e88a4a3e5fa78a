"""The device, the threads and the memory that an experiment may use."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from torchmemq.kernels.dispatch import backend
from torchmemq.settings.config import TrainerSettings
from torchmemq.settings.errors import InputError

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


@contextmanager
def computing(trainer: TrainerSettings) -> Iterator[None]:
    """Use the configured backend and number of threads, and put the old ones back afterwards."""
    import numba

    before = torch.get_num_threads(), numba.get_num_threads()
    threads = trainer.threads or before[0]
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    torch.set_num_threads(threads)
    try:
        with backend(trainer.backend), torch.no_grad():
            yield
    finally:
        numba.set_num_threads(before[1])
        torch.set_num_threads(before[0])
