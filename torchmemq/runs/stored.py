"""One run's policy as plain tensors, with all that is needed to use it away from its problem."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings import registry
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files
from torchmemq.core.storage.packing import pack
from torchmemq.core.storage.stateful import check_finite

_TRAINED = {
    "qlearning": "torchmemq.qlearning.deploy.trained:TrainedPolicy",
    "handover": "torchmemq.handover.export.trained:TrainedHandover",
}


class StoredPolicy(NamedTuple):
    kind: str
    tensors: Mapping[str, Tensor]
    """As ``packing.pack`` leaves them."""

    @property
    def job(self) -> str:
        """From the tensors, since the problem may be a user's own, and need not be importable any more."""
        return "handover" if "step_s" in self.tensors else "qlearning"


def export_run(policy: Any, env: Any, run: int) -> StoredPolicy:
    return StoredPolicy(policy.kind, pack(policy.export(run) | env.export(run)))


@with_usual_defaults
def read_stored(folder: str | Path, run: int) -> tuple[StoredPolicy, dict[str, Any]]:
    """One run's tensors and the settings of its training, without building the policy."""
    path = Path(folder).expanduser()
    path = path if path.suffix == ".safetensors" else path / files.POLICY
    tensors, about = files.read_tensors(path, "policy", prefix=f"run{run}/")
    if not tensors:
        raise InputError(f"{path}: there is no run {run}. Choose one from 0 to {about['settings']['runs'] - 1}.")
    check_finite(tensors, str(path))
    return StoredPolicy(about["kind"], tensors), about["settings"]


@with_usual_defaults
def restore(stored: StoredPolicy, settings: Mapping[str, Any], run: int) -> Any:
    """A ``TrainedHandover`` if it was trained on logs, and else a ``TrainedPolicy``."""
    return registry.imported("policy", _TRAINED[stored.job])(stored, settings, run)


def load_policy(folder: str | Path, run: int = 0) -> Any:
    """Load one run's policy from a run's folder, or from its ``policy.safetensors``."""
    return restore(*read_stored(folder, run), run)


@with_usual_defaults
def export_csv(trained: Any, path: str | Path) -> list[Path]:
    """Write the greedy choice in each state. A joint table, or pair terms, go into a second file. Returns the files.

    A handover policy gives its offsets by place, heading and cell, and the same as GeoJSON.
    """
    return registry.part(type(trained), "exporter")(trained, Path(path).expanduser())
