"""A handover policy as offsets in dB by place, heading and cell: a CSV table, and the same as GeoJSON."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseTable, centre_of
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.files import write_csv
from torchmemq.handover.export.maps import feature, write_map
from torchmemq.handover.export.trained import TrainedHandover
from torchmemq.handover.kernels.layout import CELLS, HEADINGS, NOWHERE
from torchmemq.handover.policies.passes import PassOffsetPolicy, PassPolicy
from torchmemq.handover.policies.values import MapPolicy, ValuePolicy, place_keys
from torchmemq.handover.portable import GAP, SOON, Passes
from torchmemq.handover.splits import in_degrees
from torchmemq.handover.standard import CELL_OFFSETS_DB

_CORNERS = ((-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1))


def _offsets(tables: list[CoarseTable], grids_m: list[float]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The centre, the eighth of the circle, the cell and the sum of all grids, for each entry of the finest."""
    keys = tables[-1].keys[tables[-1].keys != NOWHERE]
    keys = keys[keys // CELLS % HEADINGS < 4].repeat_interleave(2)
    centre_m, cell = centre_of(keys // CELLS // HEADINGS, grids_m[-1]), keys % CELLS
    heading = (keys // CELLS % HEADINGS * 2 + torch.arange(len(keys)) % 2 - (len(grids_m) - 1) % 2) % 8
    terms = map(CoarseTable.read, tables, place_keys(centre_m, heading, cell[:, None], grids_m))
    return centre_m, heading, cell, torch.stack(list(terms)).sum(0)[:, 0]


def _of_passes(passes: Passes) -> tuple[float, Tensor, Tensor, Tensor, Tensor]:
    """As ``_by_place``. An offset is the dB that the cell gained on the strongest in the next seconds."""
    side_m = float(max(1, round(passes.unit_m)))
    cell, told_db, course = (torch.from_numpy(own) for own in (passes.cell, passes.told_db, passes.course))
    point, slot = ((cell >= 0) & course.any(1, keepdim=True)).nonzero(as_tuple=True)
    square = (torch.from_numpy(passes.place_m[:, :2]) / side_m).floor().long()
    heading = (course[:, 1].atan2(course[:, 0]) * 4 / torch.pi).floor().long() % 8
    entries, entry = torch.column_stack([square[point], heading[point], cell[point, slot]]).unique(
        dim=0, return_inverse=True
    )
    gain_db = (told_db[..., GAP] - told_db[..., SOON])[point, slot]
    centre_m = (entries[:, :2].double() + 0.5) * side_m
    return side_m, centre_m, entries[:, 2], entries[:, 3], entry.bincount(gain_db) / entry.bincount()


def _by_place(trained: TrainedHandover) -> tuple[float, Tensor, Tensor, Tensor, Tensor]:
    """The side of a square; and each entry's centre, eighth of the circle, cell and offset in dB."""
    policy = trained.causal
    if isinstance(policy, PassPolicy | PassOffsetPolicy):
        return _of_passes(policy.passes)
    if isinstance(policy, MapPolicy):
        tables, grids_m, db_per_cost = [policy.table], [policy.side_m], 1.0
    elif isinstance(policy, ValuePolicy) and policy.grids_m:
        grids_m, db_per_cost = list(policy.grids_m), policy.db_per_cost() / (1 + policy.anchor)
        tables = policy.tables[-len(grids_m) :]
    else:
        raise InputError(
            f"algo={trained.settings['algo']['name']}: it has no grid of places, and so no offsets to export."
        )
    centre_m, heading, cell, cost = _offsets(tables, grids_m)
    return grids_m[-1], centre_m, heading, cell, cost * -db_per_cost


def export_offsets(trained: TrainedHandover, path: Path) -> list[Path]:
    """An offset is added to the cell's RSRP."""
    centre = trained.frame.centre
    side_m, centre_m, heading, cell, offset_db = _by_place(trained)
    if not len(cell):
        raise InputError("This policy was trained without positions, and has no offsets by place to export.")

    def on_map(metres: Tensor) -> list[Any]:
        if centre is None:
            return metres.round(decimals=3).tolist()
        longitude_first = in_degrees(metres, centre).flip(-1)
        return longitude_first.round(decimals=7).tolist()

    names = [trained.frame.cell_names[number] for number in cell.tolist()]
    compass = ((67.5 - 45 * heading) % 360).tolist()
    offsets = [round(offset, 2) + 0.0 for offset in offset_db.tolist()]
    header = [*(("longitude", "latitude") if centre else ("x_m", "y_m")), "side_m", "heading_deg", "cell", "offset_db"]
    rows = list(zip(on_map(centre_m), compass, names, offsets, strict=True))
    rounded = (min(CELL_OFFSETS_DB, key=lambda allowed: (abs(allowed - offset), abs(allowed))) for offset in offsets)
    lines = ([*place, side_m, *rest, allowed] for (place, *rest), allowed in zip(rows, rounded, strict=True))
    write_csv(path, [*header, "rounded_db"], lines)

    squares, which = centre_m.unique(dim=0, return_inverse=True)
    groups: dict[tuple[int, float], dict[str, float]] = {}
    for square, (_, direction, name, offset) in zip(which.tolist(), rows, strict=True):
        groups.setdefault((square, direction), {})[name] = offset
    rings = on_map(squares[:, None] + torch.tensor(_CORNERS) * side_m / 2)
    features = []
    for (square, direction), by_cell in groups.items():
        favoured = max(by_cell, key=by_cell.__getitem__)
        fields = {"heading_deg": direction, "favoured_cell": favoured, "offset_db": by_cell[favoured]}
        features.append(feature("Polygon", [rings[square]], fields | {"offsets_db": by_cell}))
    second = path.with_name(f"{path.stem}.geojson" if path.suffix != ".geojson" else f"{path.name}.geojson")
    write_map(second, features, degrees=centre is not None)
    return [path, second]
