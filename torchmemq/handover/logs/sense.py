"""Whether a reading makes sense, whatever the tool. Each doubt names its cause."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.account import TOLERATED_LOSS, Account, listed
from torchmemq.handover.logs.files import Log
from torchmemq.handover.logs.one_file import LogFile
from torchmemq.handover.logs.reports import Reports, scan_starts
from torchmemq.handover.logs.scans import Scans, spike_dbm
from torchmemq.handover.logs.side_by_side import CLOCKS_DIFFER_S, EARLIEST_CLOCK_S
from torchmemq.handover.portable import in_space

RARE = 0.1
_FEW_NEIGHBOURS = "have a neighbour, so there is hardly any choice. Log the neighbours too."
ROUGH_FIX_M = 100.0
SLOWEST_M_S, FASTEST_M_S = 0.002, 10_000.0
"""Beyond these, positions are not in the unit that their headings say."""


def refuse_halves(files: Sequence[LogFile]) -> None:
    """Some tools write the serving cell into one file, and its neighbours into another."""
    starts = sorted(((file.reports.time_s[0], file) for file in files), key=lambda pair: pair[0])
    for (first_s, first), (second_s, second) in pairwise(starts):
        if first_s > EARLIEST_CLOCK_S and second_s - first_s < CLOCKS_DIFFER_S:
            lone, others = sorted(
                (first, second), key=lambda file: (-file.reports.serves.any().item(), len(file.reports.cell))
            )
            is_lone = scan_starts(lone.reports.user, lone.reports.time_s).all()
            if is_lone and not others.reports.serves.any() and len(others.reports.cell) > len(lone.reports.cell):
                raise InputError(
                    f"{lone.path}: it has one cell in each scan, and {others.path.name} has more cells for the same "
                    "time. If those are its neighbours, the two files must be joined into one table. If not, remove it."
                )


def hears_several(reports: Reports) -> bool:
    """Whether the scans of a file have several cells, on whatever carriers."""
    return bool(((np.diff(reports.time_s) == 0) & (np.diff(reports.cell) != 0)).sum() > len(reports.cell) / 4)


def of_files(log: Log) -> Iterator[str]:
    for fault in list(log.unreadable.values())[:3]:
        yield f"A file is left out, as it cannot be read. {fault}"
    if (share := log.share_of_bytes(log.skipped)) > TOLERATED_LOSS:
        largest = max(log.skipped, key=lambda path: log.share_of_bytes([path]))
        yield f"{share:.0%} of the bytes are in files that were skipped. {log.skipped[largest]}"
    if cut := [file.path.name for file in log.files if file.is_cut_off]:
        yield f"{listed(cut)}: cut off within a row, so the rest of the drive is missing. Copy it again."
    if rough := [file.layout.accuracy_m for file in log.files if file.layout.accuracy_m > ROUGH_FIX_M]:
        yield f"Some logs' fixes are only good to {np.median(rough):,.0f} m. Set env.positions=false."
    for heading in {file.layout.unmatched_serving for file in log.files} - {""}:
        yield f"{heading} names no cell that is measured, so its ids may be of another kind. env.columns chooses others."


def of_scans(scans: Scans, parts: Sequence[Reports], cells: Sequence[str]) -> Iterator[str]:
    counts = scans.counts
    if counts["repeats"] > TOLERATED_LOSS * counts["scans"]:
        yield (
            f"{counts['repeats'] / counts['scans']:.0%} of the scans repeat the last one although the user moved. The "
            "tool may log cached values, which make every rule look better. Log fresh scans, or raise env.step_s."
        )
    if counts["serving weakest"] > 0.6 * counts["serving among several"]:
        yield "The serving cell is mostly the weakest. Check env.rsrp_unit, which may turn the order round."
    if spike := spike_dbm(parts):
        yield f"{spike[1]:,} reports have just {spike[0]} dBm. If that is a placeholder, remove these rows."
    if counts["of one level"] > counts["of several cells"] / 2:
        yield "Most scans give all their cells one level, which may be copied from one cell. Check the column of RSRP."
    if scans.doubled and (doubled := scans.doubled.most_common(1)[0])[1] > counts["of several cells"] / 4:
        yield f"The id {cells[doubled[0]]} is repeated within scans, at different levels. It may be a placeholder."
    if (neighbours := counts["reports"] - counts["serving"]) < RARE * counts["serving"]:
        yield f"Only {neighbours / counts['serving']:.0%} of the scans {_FEW_NEIGHBOURS}"
    elif len(scans.serving) > 1 and len(scans.serving & scans.neighbours) < len(scans.serving) / 4:
        yield (
            "The serving cells are hardly ever among the neighbours, so the ids may be of two kinds. "
            "Choose columns of one kind with env.columns."
        )


def of_steps(drives: Drives, *, names_serving: bool, degrees: bool) -> Iterator[str]:
    if names_serving and (known := (drives.logged >= 0).double().mean()) < RARE:
        yield (
            f"A column names the serving cell, but on this carrier it is known in {known:.0%} of the steps. "
            "Check env.columns, and env.frequency."
        )
    if not names_serving and drives.cell.shape[1] > 1 and (share := (drives.cell[:, 1] >= 0).double().mean()) < RARE:
        yield f"Only {share:.0%} of the steps {_FEW_NEIGHBOURS}"
    moves_m = moves_of(drives, degrees=degrees)[~drives.starts[1:].numpy()]
    jumps_m = moves_m[moves_m > 0]
    if (
        len(jumps_m)
        and np.median(jumps_m) > ROUGH_FIX_M
        and (still_s := len(moves_m) / len(jumps_m) * drives.step_s) > 20
    ):
        yield (
            f"The fixes stand still for about {still_s:.0f} s, and then jump by {np.median(jumps_m):,.0f} m. "
            "Set env.positions=false."
        )


def moves_of(drives: Drives, *, degrees: bool) -> NDArray[np.float64]:
    """In metres, from each step to the next. NaN without a fix."""
    return np.asarray(np.linalg.norm(np.diff(in_space(drives.position.numpy(), degrees=degrees), axis=0), axis=1))


def check_positions(account: Account, headings: Mapping[str, str], dialect: Dialect, source: str) -> None:
    """Degrees under the headings x and y, or metres under latitude and longitude."""
    is_given = any(heading in (headings.get("x"), headings.get("latitude")) for _, heading in dialect.renamed)
    moves_m = moves_of(account.drives, degrees=account.degrees)
    if is_given or not (moves_m > 0).any():
        return
    speed_m_s = np.median(moves_m[moves_m > 0]) / max(account.pace_s, account.drives.step_s)
    if account.degrees and speed_m_s > FASTEST_M_S:
        north, east = headings.get("latitude"), headings.get("longitude")
        raise InputError(
            f"{source}: as degrees, the positions move by {speed_m_s / 1000:,.0f} km a second. "
            f"If they are metres, set env.columns={{x:'{east}',y:'{north}'}}."
        )
    if not account.degrees and account.drives.position.nan_to_num().abs().max() <= 180 and speed_m_s < SLOWEST_M_S:
        x, y = headings.get("x"), headings.get("y")
        raise InputError(
            f"{source}: {x} and {y} may be degrees, since as metres they hardly move. For degrees, set "
            f"env.columns={{lon:'{x}',lat:'{y}'}}; for metres, env.columns={{x:'{x}',y:'{y}'}}."
        )
