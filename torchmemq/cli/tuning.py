"""``torchmemq tune``: finds each algorithm's best settings for one problem, one algorithm to a core."""

from collections.abc import Iterator, Sequence
from typing import Any

from joblib import Parallel, delayed
from omegaconf import OmegaConf

from torchmemq.cli.composing import compose, config_folder
from torchmemq.core.settings.base import suggestion
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.search import Point, search
from torchmemq.runs.experiment import train
from torchmemq.runs.interfaces import Grid, classes_of
from torchmemq.runs.rows import GAINS, shown

_LIGHT = ("evaluation.count=1", "evaluation.aqd_states=2", "evaluation.rollouts=2")


def spelled(point: Point) -> list[str]:
    """A key may name several settings that change together."""
    return [f"{name}={value}" for names, value in point.items() for name in names.split()]


def _preset() -> Any:
    return OmegaConf.load(config_folder() / "experiment" / "tune.yaml")


def grid_of(algorithm: Any) -> Grid:
    shared = {setting: values.split(",") for setting, values in _preset().hydra.sweeper.params.items()}
    return dict(algorithm.grid(shared))


def _tune(algo: str, name: str, overrides: Sequence[str], config_dir: str | None) -> str:
    base = (f"seed={_preset().seed}", *_LIGHT, *overrides, f"algo={algo}")
    grid = grid_of(classes_of(compose(*base, config_dir=config_dir))[1])
    fixed, sign = {override.partition("=")[0] for override in overrides}, -1 if name in GAINS else 1

    def measure(point: Point) -> float:
        metrics = train(compose(*base, *spelled(point), config_dir=config_dir)).metrics
        if metrics.get(name, {}).get("mean") is None:
            known = [own for own, entry in metrics.items() if entry["mean"] is not None]
            raise InputError(f"--measure {name}: algo={algo} has no such measure here. {suggestion(name, known)}")
        return sign * metrics[name]["mean"]

    found = search({names: values for names, values in grid.items() if not fixed & set(names.split())}, measure)
    best = " ".join([f"algo={algo}", *spelled(found.point)])
    return f"{best}  # {name} {shown(sign * found.value)}, the best of {found.tried} points"


def tune(
    algos: Sequence[str], measure: str, workers: int, overrides: Sequence[str], config_dir: str | None = None
) -> Iterator[str]:
    """For each algorithm, a line with the settings to use. Those that ``overrides`` gives are not searched."""
    if measure == "start_value":
        raise InputError("--measure start_value: its sign depends on the problem. Use --measure regret.")
    return Parallel(workers, return_as="generator")(
        delayed(_tune)(algo, measure, overrides, config_dir) for algo in algos
    )
