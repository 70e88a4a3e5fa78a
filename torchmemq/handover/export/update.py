"""New drives become passes of a stored policy. The logs of its training are not needed."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.compute.resources import computing
from torchmemq.core.settings.base import merged
from torchmemq.core.settings.config import Config, configure
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.migration import completed
from torchmemq.core.storage import files
from torchmemq.core.storage.packing import pack, tensor_text, text_tensor
from torchmemq.handover.drives import Drives
from torchmemq.handover.export.trained import TrainedHandover
from torchmemq.handover.learning.networks import fit_passes
from torchmemq.handover.learning.passes import Lessons, joined, passes_of
from torchmemq.handover.policies.passes import PassOffsetPolicy, PassPolicy
from torchmemq.handover.problems.known import Known
from torchmemq.handover.problems.new_logs import NewLogs
from torchmemq.runs.folder import check_unused
from torchmemq.runs.stored import read_stored

_OF_READING = ("columns", "sheet", "encoding", "decimal", "day_first", "time_unit", "rsrp_unit")


def _with_passes(old: PassPolicy | PassOffsetPolicy, drives: Drives, gamma: float) -> PassPolicy | PassOffsetPolicy:
    """The networks stay as they are. A policy that had fallen back to A3 tries to fit some on the new drives."""
    new = passes_of(drives, drives.cost, old.passes.most, old.passes.unit_m)
    policy = copy.copy(old)
    policy.passes = joined(old.passes, new)
    if isinstance(old, PassPolicy) and not old.networks.layers:
        first_number = int(old.passes.drive.max(initial=-1)) + 1
        lessons = Lessons.among(policy.passes, drives, drives.cost, first_number)
        return fit_passes(lessons, old.a3, gamma, torch.device("cpu"))
    return policy


def _updated(trained: TrainedHandover, config: Config) -> tuple[dict[str, Tensor], NewLogs]:
    logs, _ = trained.scored_on(config)
    assert isinstance(logs, NewLogs)
    assert isinstance(trained.causal, PassPolicy | PassOffsetPolicy)
    assert trained.known
    drives = logs.splits[0].test
    if drives.position.isnan().all() or not len(trained.known.squares):
        raise InputError("Passes need positions, which the new logs or those of training lack. Train anew.")
    known = trained.known.joined(Known.of(logs.account, drives, len(drives.cell_names)))
    trained_on = [*tensor_text(trained.tensors["trained_on"]), *(f"added: {name}" for name in drives.drive_names)]
    names = {"cell_names": text_tensor(drives.cell_names), "trained_on": text_tensor(trained_on)}
    policy = _with_passes(trained.causal, drives, config.discount)
    return trained.tensors | policy.tensors() | known.tensors() | names, logs


def update(folder: Path, new_logs: Path, into: Path, changes: Mapping[str, Any]) -> str:
    """Writes every run's policy into a new folder. Returns what was read, in words."""
    first, settings = read_stored(folder, 0)
    if (
        first.kind not in (PassPolicy.kind, PassOffsetPolicy.kind)
        or "layer" not in first.tensors
        or "price" in first.tensors
    ):
        raise InputError(
            f"{folder}: only a policy on passes, from env=logs without load, can take in new drives. "
            "Train anew on all the logs."
        )
    if others := [name for name in {**changes, **changes.get("env", {})} if name not in ("env", *_OF_READING)]:
        raise InputError(f"{others[0]}: an update cannot change it. Change only env.{', env.'.join(_OF_READING)}.")
    check_unused(into, may_resume=False)
    config = configure(**for_new_logs(merged(completed(settings), changes), new_logs) | {"device": "cpu"})
    tensors: dict[str, Tensor] = {}
    with computing(config.trainer):
        for run in range(settings["runs"]):
            of_run, logs = _updated(TrainedHandover(read_stored(folder, run)[0], settings, run), config)
            tensors |= {f"run{run}/{name}": tensor for name, tensor in pack(of_run).items()}
    files.write_tensors(into / files.POLICY, tensors, "policy", {"kind": first.kind, "settings": settings})
    files.write_json(into / files.UPDATE, {"from": str(folder.absolute()), "added": list(map(str, logs.account.files))})
    return logs.account.short(logs.splits[0].test)


def for_new_logs(settings: Mapping[str, Any], path: Path) -> dict[str, Any]:
    return merged(settings, {"env": {"path": settings["env"]["path"] or path, "test_path": path}})
