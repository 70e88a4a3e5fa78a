"""New logs, on which a stored policy is scored. The logs of its training are not needed."""

from contextlib import suppress

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.account import Account
from torchmemq.handover.logs.sites import KnownSites
from torchmemq.handover.problems.known import Known, squares_of
from torchmemq.handover.problems.logs import (
    LogSettings,
    RecordedLogs,
    account_at,
    account_of,
    reading_of,
    refuse_copies,
)
from torchmemq.handover.splits import Frame, scored_alone
from torchmemq.runs.interfaces import Problem
from torchmemq.runs.measures import Measure, missing


def _account(settings: LogSettings, known: Known | None) -> Account:
    """A policy of an earlier release does not know its layer or its drives. Its logs do, if they are still there."""
    layer, digests = settings.choices().layer, list[int]()
    if known:
        layer, digests = known.layer, known.digests.tolist()
    else:
        with suppress(InputError):
            training = account_of(settings)
            layer, digests = training.layer, list(training.digests.values())
    account = account_at(settings.test_path, settings.choices(layer))
    if settings.keep_apart or not known:
        refuse_copies(account, dict.fromkeys(digests, "a drive of training"))
    return account


class NewLogs(RecordedLogs):
    def __init__(self, settings: LogSettings, batch: Batch, frame: Frame, known: Known | None) -> None:
        Problem.__init__(self, settings, batch)
        self._known, self.account = known, _account(settings, known)
        drives, degrees, *_ = reading_of(self.account, settings)
        self._as_read = drives
        trained_with_positions = bool(frame.centre or (known and len(known.squares)))
        if trained_with_positions and degrees != bool(frame.centre) and not drives.position.isnan().all():
            raise InputError("env.test_path: some logs are in degrees, and others in metres. Use one kind for all.")
        if known and settings.reuse_m:
            drives = KnownSites(frame.cell_names, known.cell_boxes, settings.reuse_m).named(drives, degrees=degrees)
        self.splits = [scored_alone(drives, frame, settings, batch.seed, degrees=degrees)]

    def described(self) -> str:
        return f"To test on: {self.account.short(self._as_read)}"

    def novelty(self) -> dict[str, Measure]:
        """For each drive: the share of its candidates, and of its places, that training never saw."""
        test, frame = self.splits[0].test, self.splits[0].frame
        new_cells = _share(test, (test.cell >= len(frame.cell_names)).sum(1), (test.cell >= 0).sum(1))
        has_fix = ~test.position[:, 0].isnan()
        if not self._known:
            new_places = missing("the policy is of an earlier release, and does not hold its places")
        elif not has_fix.any():
            new_places = missing("there are no positions")
        else:
            new_places = _share(test, has_fix & ~torch.isin(squares_of(test), self._known.squares), has_fix)
        return {"new_cell_share": new_cells, "new_place_share": new_places}


def _share(drives: Drives, part: Tensor, whole: Tensor) -> Measure:
    drive = drives.drive.unique(return_inverse=True)[1]
    return Measure(drive.bincount(part.double()) / drive.bincount(whole.double()).clamp(min=1))
