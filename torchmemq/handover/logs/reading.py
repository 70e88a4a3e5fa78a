"""From a user's logs to drives, with an account of every choice on the way."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.logs import sense
from torchmemq.handover.logs.account import (
    IN_COPIES,
    IN_UNREADABLE,
    OTHER_LAYERS,
    PLACEHOLDERS,
    REPEATS,
    Account,
    listed,
)
from torchmemq.handover.logs.files import Log
from torchmemq.handover.logs.layers import Layer, choose_layer, count_layers, layers_in
from torchmemq.handover.logs.mending import UNKNOWN
from torchmemq.handover.logs.reports import Reports, in_order
from torchmemq.handover.logs.sample import RATE_HZ, sample_reports
from torchmemq.handover.logs.scans import Scans, name_hashes, placeholders
from torchmemq.handover.logs.side_by_side import groups_side_by_side, side_by_side, tracks_of
from torchmemq.handover.logs.sites import split_reused
from torchmemq.handover.logs.steps import OUT_OF_ORDER, Stepping, count_disorder, cut_into_steps, to_drives

MAX_CELLS = 200_000
SHORTEST_SILENCE_S, SLOWEST_PACE_S = 1.0, 30.0
_TIME_ADVICE = " Its times were taken for seconds; if they are not, set env.time_unit, such as ms."


class Choices(NamedTuple):
    """The settings that bear on reading."""

    dialect: Dialect
    rsrp_unit: str
    stepping: Stepping
    """A silence of 0 follows the log's pace."""
    layer: Layer
    keep_apart: bool
    reuse_m: float | None
    trained: bool = False
    """Whether the layer is that of training, and these are logs to test on."""
    drive_s: float | None = None


def silence_for(pace_s: float, step_s: float) -> float:
    """Two scans, in whole steps, so that one missed scan or some jitter ends no path."""
    return max(SHORTEST_SILENCE_S, round(max(1, round(2 * pace_s / step_s)) * step_s, 9))


def read_sample(choices: Choices) -> Account:
    stepping = choices.stepping
    stepping = stepping._replace(silence_s=stepping.silence_s or silence_for(1 / RATE_HZ, stepping.step_s))
    return Account(to_drives(*sample_reports(), stepping, Counter()), pace_s=1 / RATE_HZ, silence_s=stepping.silence_s)


class _Chosen(NamedTuple):
    """One file's reports of the chosen layer, sorted."""

    reports: Reports
    global_id: Any


def _take_layer(log: Log, layer: Layer) -> list[_Chosen]:
    """The log's files are let go one by one."""
    has_heights, chosen = any(not np.isnan(file.height_m).all() for file in log.files), []
    while log.files:
        file = log.files.pop(0)
        layers, number = layers_in(log, file)
        for other, count in zip(layers, np.bincount(number).tolist(), strict=True):
            if not layer.holds(other):
                part = next(part for part in OTHER_LAYERS if getattr(other, part) != getattr(layer, part))
                log.counts[OTHER_LAYERS[part]] += count
        kept = np.flatnonzero(np.array(list(map(layer.holds, layers)))[number])
        if len(kept):
            user, time_s = file.reports.user[kept], file.reports.time_s[kept]
            order = in_order(user, time_s)
            if not isinstance(order, slice):
                log.counts[OUT_OF_ORDER] += count_disorder(file.reports.part(kept))
            reports = file.reports.part(kept[order])
            if has_heights:
                reports = reports._replace(place=np.column_stack([reports.place, file.height_m[kept[order]]]))
            chosen.append(_Chosen(reports, file.global_id[kept[order]] if file.global_id.any() else None))
    return chosen


def _ids_by_cell(chosen: Sequence[_Chosen]) -> set[tuple[int, int]]:
    """Each PCI with each global id that it was logged with."""
    keys = (
        part.reports.cell.astype(np.int64) * 2**32 + part.global_id for part in chosen if part.global_id is not None
    )
    return {divmod(key, 2**32) for part in keys for key in np.unique(part).tolist()}


def _all_have_global_ids(chosen: Sequence[_Chosen], pairs: set[tuple[int, int]]) -> bool:
    """Then those are the better names. A value that stands beside several PCIs, as 0 may, names no cell."""
    ids = [global_id for _, global_id in pairs]
    return all(part.global_id is not None for part in chosen) and UNKNOWN not in ids and len(set(ids)) == len(ids)


def _without(parts: list[Reports], column: str, numbers: Sequence[int]) -> tuple[list[Reports], int]:
    """Also how many reports that leaves out."""
    if not numbers:
        return parts, 0
    kept = [reports.part(~np.isin(getattr(reports, column), numbers)) for reports in parts]
    lost = sum(len(before.cell) - len(after.cell) for before, after in zip(parts, kept, strict=True))
    return [reports for reports in kept if len(reports.cell)], lost


def _scans_of(parts: Sequence[Reports], cells: Sequence[str]) -> Scans:
    scans, hashes = Scans(), name_hashes(cells)
    for reports in parts:
        scans.take(reports, hashes)
    return scans


def _alike(parts: Sequence[Reports], scans: Scans, names: Sequence[str]) -> list[tuple[int, int]]:
    """Each user that measured just what one in another file did, with that one. The shorter name is the original's."""
    file_of = {user: file for file, reports in enumerate(parts) for user in np.unique(reports.user).tolist()}
    first: dict[int, int] = {}
    by_name = sorted(scans.digests, key=lambda user: (len(names[user]), names[user]))
    pairs = [(user, first.setdefault(scans.digests[user], user)) for user in by_name]
    return [(user, original) for user, original in pairs if file_of[user] != file_of[original]]


def _stepping(choices: Choices, scans: Scans, source: str, time_advice: str) -> Stepping:
    pace_s, stepping = scans.pace_s(), choices.stepping
    if not stepping.silence_s and pace_s > SLOWEST_PACE_S:
        raise InputError(
            f"{source}: its scans are {pace_s:g} s apart, which is too slow to show a handover. "
            f"To go on, set env.silence_s={2 * pace_s:g} env.step_s={pace_s:g}.{time_advice}"
        )
    return stepping._replace(silence_s=stepping.silence_s or silence_for(pace_s, stepping.step_s))


def _no_neighbours(source: str, layers: Counter[Layer], layer: Layer, headings: Mapping[str, str]) -> InputError:
    said = f"{source}: the logs have no neighbours: apart from handovers, no step has more than one cell."
    if "carrier" in headings and (others := sorted({other.carrier for other in layers} - {layer.carrier, ""})):
        return InputError(
            f"{said} That is on carrier {layer.carrier}, and there are cells on {listed(others)}. If users may "
            f"change between these, add ignore:'{headings['carrier']}' to env.columns."
        )
    way_out = "as env.columns={neighbour_cell:'N*_id',neighbour_rsrp:'N*_dbm'}"
    return InputError(f"{said} Log the neighbours too, or name their columns, {way_out}.")


def read_logs(sources: Sequence[Path] | Mapping[Path, Any], choices: Choices, source: str) -> Account:
    """``sources`` are files, or tables by name. ``source`` is what messages call them all."""
    log = Log(sources, choices.dialect, choices.rsrp_unit, choices.layer.carrier or None, choices.drive_s)
    if len(log.cells) > MAX_CELLS:
        raise InputError(f"{source}: logs are limited to {MAX_CELLS:,} cells. Check the column of cells.")
    sense.refuse_halves(log.files)
    files, counts, users = [part for file in log.files for part in log.parts[file.path]], log.counts, list(log.users)
    doubts = list(sense.of_files(log))
    names_serving = any(file.layout.fields.keys() & {"serving", "serving_cell"} for file in log.files)
    time_advice = _TIME_ADVICE * any(file.unit_is_guessed for file in log.files)
    columns = Counter((file.layout.name, tuple(file.layout.described().items())) for file in log.files)
    headings = dict(columns.most_common(1)[0][0][1])
    layers, served = count_layers(log)
    unreadable_share = log.share_of_bytes(log.unreadable)
    counts[IN_UNREADABLE] = round(layers.total() * unreadable_share / (1 - unreadable_share))
    layer = choose_layer(layers, served, choices.layer, source, trained=choices.trained)
    tracks, hears_several = tracks_of(log), any(sense.hears_several(file.reports) for file in log.files)
    chosen = _take_layer(log, layer)

    id_pairs = _ids_by_cell(chosen)
    by_global_id = _all_have_global_ids(chosen, id_pairs)
    cells = list(log.global_ids if by_global_id else log.cells)
    parts = [part.reports._replace(cell=part.global_id) if by_global_id else part.reports for part in chosen]
    del chosen
    constant = placeholders(parts, len(cells))
    parts, counts[PLACEHOLDERS] = _without(parts, "cell", list(constant))

    scans = _scans_of(parts, cells)
    alike = _alike(parts, scans, users) if choices.keep_apart else []
    copies = {user: first for user, first in alike if abs(scans.first_s[user] - scans.first_s[first]) < 1}
    if copies:
        parts, counts[IN_COPIES] = _without(parts, "user", list(copies))
        scans = _scans_of(parts, cells)
    stepping = _stepping(choices, scans, source, time_advice)
    if not scans.has_neighbours():
        raise _no_neighbours(source, layers if hears_several else Counter(), layer, headings)
    counts[REPEATS] = scans.counts["repeats"]
    doubts += sense.of_scans(scans, parts, cells)
    doubts += [
        f"Cell {cells[cell]} always has {dbm:g} dBm, and is left out as a placeholder."
        for cell, dbm in constant.items()
    ]

    degrees = bool(log.degrees)
    drives = cut_into_steps(parts, dict(zip(users, log.clocks, strict=True)), cells, stepping, counts, time_advice)
    doubts += sense.of_steps(drives, names_serving=names_serving or bool(served), degrees=degrees)
    drives = drives.renumbered(list(filter(None, cells)))
    if choices.keep_apart and not stepping.shared:
        kept = {users[user] for user in drives.drive.unique().tolist()}
        pairs = [(one, other) for (_, one), (_, other) in side_by_side([tracks]) if {one, other} <= kept]
        pairs += [(users[user], users[first]) for user, first in alike if user not in copies]
        drives = replace(drives, twin_of=groups_side_by_side(pairs))
    if choices.reuse_m and not by_global_id:
        drives = split_reused(drives, degrees=degrees, apart_m=choices.reuse_m)
    account = Account(
        drives,
        degrees,
        counts,
        files=files,
        skipped={path.name: other.reason for path, other in log.skipped.items()}
        | {path.name: "it cannot be read" for path in log.unreadable},
        columns=columns,
        layers=layers,
        layer=layer,
        by_global_id=by_global_id,
        pace_s=scans.pace_s(),
        silence_s=stepping.silence_s,
        recorded_s=scans.recorded_s,
        copies={users[user]: users[first] for user, first in copies.items()},
        digests={users[user]: digest for user, digest in scans.digests.items()},
        tracks=tracks,
        doubts=doubts,
    )
    sense.check_positions(account, headings, choices.dialect, source)
    if not by_global_id:
        real_ids = Counter(cell for cell, global_id in id_pairs if global_id not in (UNKNOWN, log.global_ids.get("0")))
        if shared := sorted({cells[cell] for cell, ids in real_ids.items() if ids > 1} - set(account.reused())):
            account.doubts.append(
                f"These PCIs each have several global ids, and count as one cell: {listed(shared, 8)}. Lower env.reuse_m."
            )
    return account
