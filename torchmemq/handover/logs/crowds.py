"""Recorded paths, grouped into drives of users who were out at the same time."""

from dataclasses import replace

import numpy as np
import torch

from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import TICKS_APART, Drives

TICKS_OF_A_CLOCK = 2**44


def together(drives: Drives, at_least: int) -> Drives:
    """``drives.tick`` counts each clock from its own multiple of ``TICKS_OF_A_CLOCK``. A drive ends when nobody is out.

    If that gives fewer than ``at_least`` drives, each is cut into that many periods of equal length.
    """
    assert drives.tick is not None
    ticks, which, users = np.unique(drives.tick.numpy(), return_inverse=True, return_counts=True)
    if users.max() < 2:
        raise InputError(
            "env.coupling=load: no two users of these logs measure at the same time. "
            "Put them into one file with a user column, or give their files one clock."
        )
    begins = np.append(True, np.diff(ticks) > 1)
    if begins.sum() < at_least:
        drive, first = begins.cumsum() - 1, np.flatnonzero(begins)
        period = (np.arange(len(ticks)) - first[drive]) * at_least // np.bincount(drive)[drive]
        begins[1:] |= np.diff(period) != 0
    drive, first = begins.cumsum() - 1, np.flatnonzero(begins)
    drive_of_step = torch.from_numpy(drive[which])
    tick_in_drive = ticks - ticks[first][drive]
    tick_of_step = torch.from_numpy((drive * TICKS_APART + tick_in_drive)[which])
    order = drive_of_step.argsort(stable=True)
    leading = drives.drive[order[torch.searchsorted(drive_of_step[order], torch.arange(len(first)))]].tolist()
    names = [
        f"with {drives.drive_names[user]}, from {tick % TICKS_OF_A_CLOCK * drives.step_s:.12g} s"
        for user, tick in zip(leading, ticks[first].tolist(), strict=True)
    ]
    starts = drives.starts | (drive_of_step != drive_of_step.roll(1))
    return replace(drives, drive_names=names, drive=drive_of_step, tick=tick_of_step, starts=starts).part(order)
