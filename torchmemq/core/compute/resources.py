"""The device, the threads and the memory that an experiment may use."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from torchmemq.core.compute.defaults import usual_defaults
from torchmemq.core.kernels.dispatch import backend
from torchmemq.core.kernels.threads import current_threads, threads
from torchmemq.core.settings.config import TrainerSettings
from torchmemq.core.settings.errors import InputError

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
    used = psutil.Process().memory_info()
    left = [psutil.virtual_memory().available, *(limit - used.rss for limit in group_limits())]
    # That of ulimit -v, which some schedulers set. Only Linux and FreeBSD tell it.
    if hasattr(psutil, "RLIMIT_AS") and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        left.append(limit - used.vms)
    return int(min(left))


def group_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control group and of those above it, as containers and Slurm set them."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            name, inner = "memory.limit_in_bytes" if controllers else "memory.max", Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                with suppress(OSError, ValueError):
                    yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


@contextmanager
def computing(trainer: TrainerSettings) -> Iterator[None]:
    """Use the configured backend and number of threads, and put the old ones back afterwards.

    Beside our kernels torch gets one thread: its others would spin between its many short calls, and take the cores.
    """
    before = torch.get_num_threads()
    count = trainer.threads or max(before, current_threads())
    torch.set_num_threads(count if trainer.backend == "torch" else 1)
    try:
        with backend(trainer.backend), threads(count), torch.no_grad(), usual_defaults():
            yield
    finally:
        torch.set_num_threads(before)
