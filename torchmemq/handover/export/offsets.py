"""A handover policy as offsets in dB by place, heading and cell: a CSV table, and the same as GeoJSON."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseTable, centre_of
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.files import FORMAT, write_bytes, write_csv
from torchmemq.handover.export.trained import TrainedHandover
from torchmemq.handover.kernels.layout import CELLS, HEADINGS, NOWHERE
from torchmemq.handover.policies.values import MapPolicy, ValuePolicy, place_keys
from torchmemq.handover.splits import in_degrees

_CORNERS = ((-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1))


def _offsets(tables: list[CoarseTable], grids_m: list[float]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The centre, the eighth of the circle, the cell and the sum of all grids, for each entry of the finest."""
    keys = tables[-1].keys[tables[-1].keys != NOWHERE]
    keys = keys[keys // CELLS % HEADINGS < 4].repeat_interleave(2)
    centre_m, cell = centre_of(keys // CELLS // HEADINGS, grids_m[-1]), keys % CELLS
    heading = (keys // CELLS % HEADINGS * 2 + torch.arange(len(keys)) % 2 - (len(grids_m) - 1) % 2) % 8
    terms = map(CoarseTable.read, tables, place_keys(centre_m, heading, cell[:, None], grids_m))
    return centre_m, heading, cell, torch.stack(list(terms)).sum(0)[:, 0]


def export_offsets(trained: TrainedHandover, path: Path) -> list[Path]:
    """An offset is added to the cell's RSRP, as a cell individual offset is."""
    policy, centre = trained.causal, trained.frame.centre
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
    if not len(cell):
        raise InputError("This policy was trained without positions, and has no offsets by place to export.")

    def on_map(metres: Tensor) -> list[Any]:
        if centre is None:
            return metres.round(decimals=3).tolist()
        longitude_first = in_degrees(metres, centre).flip(-1)
        return longitude_first.round(decimals=7).tolist()

    names = [trained.frame.cell_names[number] for number in cell.tolist()]
    compass = ((67.5 - 45 * heading) % 360).tolist()
    offsets = [round(offset, 2) + 0.0 for offset in (cost * -db_per_cost).tolist()]
    header = [*(("longitude", "latitude") if centre else ("x_m", "y_m")), "side_m", "heading_deg", "cell", "offset_db"]
    rows = list(zip(on_map(centre_m), compass, names, offsets, strict=True))
    write_csv(path, header, ([*place, grids_m[-1], *rest] for place, *rest in rows))

    squares, which = centre_m.unique(dim=0, return_inverse=True)
    groups: dict[tuple[int, float], dict[str, float]] = {}
    for square, (_, direction, name, offset) in zip(which.tolist(), rows, strict=True):
        groups.setdefault((square, direction), {})[name] = offset
    rings = on_map(squares[:, None] + torch.tensor(_CORNERS) * grids_m[-1] / 2)
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": [rings[square]]},
            "properties": {
                "heading_deg": direction,
                "favoured_cell": max(by_cell, key=by_cell.__getitem__),
                "offsets_db": by_cell,
            },
        }
        for (square, direction), by_cell in groups.items()
    ]
    about = {"format": FORMAT, "units": "degrees" if centre else "metres"}
    second = path.with_name(f"{path.stem}.geojson" if path.suffix != ".geojson" else f"{path.name}.geojson")
    write_bytes(second, json.dumps({"type": "FeatureCollection", **about, "features": features}).encode())
    return [path, second]
