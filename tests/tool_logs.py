"""One set of made-up drives, and the ways in which logging tools would write them."""

import csv
import functools
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

import torchmemq

PCIS, EARFCN, START_S = (7, 121, 250, 303, 499), 3350, 1_726_000_000


class Scan(NamedTuple):
    time: float
    lat: float
    lon: float
    cells: list
    """PCI and dBm: the serving cell, and then the others from the strongest down."""


@functools.cache
def drive(number, seconds=40):
    """One scan a second, along a street. No two cells of a scan are equally strong."""
    random, scans, serving = np.random.default_rng(number), [], None
    for second in range(seconds):
        level = -70 - np.abs(second - 10 * np.arange(len(PCIS))) + random.normal(0, 2, len(PCIS))
        heard = {PCIS[cell]: int(level[cell]) - rank for rank, cell in enumerate(np.argsort(-level)[: 3 + second % 2])}
        best = next(iter(heard))
        serving = serving if heard.get(serving, -999) > heard[best] - 4 else best
        cells = sorted(heard.items(), key=lambda item: item[0] != serving)
        scans.append(Scan(START_S + 900 * number + second, -33.9, round(18.4 + second * 1e-4, 6), cells))
    return scans


def clock(scan, form):
    return datetime.fromtimestamp(scan.time, UTC).strftime(form)


def where(scan, time="time", lat="lat", lon="lon"):
    return {time: scan.time, lat: scan.lat, lon: scan.lon}


def by_row(cell="pci", rsrp="rsrp", flag="serving", marks=(1, 0), common=where, more=lambda scan, pci, serves: {}):
    return lambda scan: [
        common(scan) | {cell: pci, rsrp: dbm, flag: marks[rank > 0]} | more(scan, pci, rank == 0)
        for rank, (pci, dbm) in enumerate(scan.cells)
    ]


def by_rank(serving, neighbour, common=where, first=1, blank=""):
    """``serving`` and ``neighbour`` head the id and the level, and perhaps the carrier."""

    def rows(scan):
        row = common(scan) | dict(zip(serving, (*scan.cells[0], EARFCN), strict=False))
        for rank in range(4):
            values = (*scan.cells[rank + 1], EARFCN) if rank + 1 < len(scan.cells) else (blank,) * 3
            row |= {heading.format(rank + first): value for heading, value in zip(neighbour, values, strict=False)}
        return [row]

    return rows


def by_column(heading="rsrp_{}", common=where, blank="", serving="serving_cell"):
    return lambda scan: [
        common(scan)
        | {heading.format(pci): dict(scan.cells).get(pci, blank) for pci in PCIS}
        | {serving: scan.cells[0][0]}
    ]


PLAIN = by_row()


def rows_of(layout, number):
    return [row for scan in drive(number) for row in layout(scan)]


def write_rows(path, rows, separator=","):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list({heading: 0 for row in rows for heading in row}), delimiter=separator)
        writer.writeheader()
        writer.writerows(rows)
    return path


def write_drives(folder, layout=PLAIN, separator=",", numbers=range(4)):
    for number in numbers:
        write_rows(folder / f"{number}.csv", rows_of(layout, number), separator)
    return folder


def steps_of(source, **env):
    """For each step: whether a path starts, the cells with their RSRP, and the serving cell."""
    drives = torchmemq.load_drives(source, **{"step_s": 1} | env)
    names = [*drives.cell_names, None]
    columns = (own.tolist() for own in (drives.starts, drives.cell, drives.rsrp_dbm, drives.logged))
    return [
        (starts, {names[cell]: dbm for cell, dbm in zip(cells, levels, strict=True) if cell >= 0}, names[logged])
        for starts, cells, levels, logged in zip(*columns, strict=True)
    ]


def expected_steps(numbers=range(4)):
    """Worked out from the scans: a cell is kept for two seconds after its last report."""
    return [
        (
            second == 0,
            {str(pci): dbm for old in drive(number)[max(0, second - 2) : second + 1] for pci, dbm in old.cells},
            str(scan.cells[0][0]),
        )
        for number in numbers
        for second, scan in enumerate(drive(number))
    ]
