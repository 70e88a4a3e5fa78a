"""Training on your GPU, beside your CPU: python -m benchmarks.device cuda"""

import platform
import sys
from typing import Any

from benchmarks.harness import apart, seconds, show

CASES = (
    "algo=memq env=harvesting",
    "algo=mixed_memq env=access",
    "algo=mixed_memq env.nt=6",
    "algo=mixed_memq env.nt=6 cousins=evidence leader=none",
    "algo=mixed_memq env=cochannel network=6x4",
    "algo=mixed_memq env=cochannel network=6x4 trainer.streams=2048 trainer.steps=100",
)


def measured(case: str, device: str) -> tuple[float, float, float]:
    """The seconds of training and of the whole run, and the regret. A short run first loads the kernels."""
    from torchmemq import compose, train

    settings, results = [*case.split(), f"device={device}", "evaluation.count=1"], list[Any]()
    train(compose(*settings, "trainer.steps=4", "runs=1"))
    whole = seconds(lambda: results.append(train(compose(*settings))))
    (result,) = results
    training = sum(row["train_seconds"] for row in result.rows[-result.config.runs :])
    return training, whole, result.metrics["regret"]["mean"]


def main(device: str) -> None:
    import torch

    from torchmemq import InputError
    from torchmemq.core.compute.resources import find_device

    try:
        place = find_device(device)
    except InputError as error:
        sys.exit(str(error))
    name = torch.cuda.get_device_name(place) if place.type == "cuda" else device
    table = [
        ["", "training, s", "on the CPU", "times as fast", "with scoring, s", "on the CPU", "regret", "on the CPU"]
    ]
    for case in CASES:
        there, here = (apart(measured, case, where, threads=torch.get_num_threads()).value for where in (device, "cpu"))
        times = (there[0], here[0], here[0] / there[0], there[1], here[1])
        table.append([f"`{case}`", *(f"{time:.2f}" for time in times), f"{there[2]:.4f}", f"{here[2]:.4f}"])
    show(f"{name}; torch {torch.__version__}, {torch.get_num_threads()} threads of {platform.platform()}", table)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "cuda")
