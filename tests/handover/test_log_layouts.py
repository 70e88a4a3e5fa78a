"""Whatever tool wrote the drives, they give the same steps."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tool_logs import (
    EARFCN,
    PLAIN,
    START_S,
    by_column,
    by_rank,
    by_row,
    clock,
    expected_steps,
    rows_of,
    steps_of,
    where,
    write_drives,
    write_rows,
)

from torchmemq import InputError

EXPECTED = expected_steps()
UNAVAILABLE = 2**31 - 1


def with_more(more, **options):
    return by_row(more=more, **options)


def with_stranger(**columns):
    """Each scan also has a strong cell of another layer. Each of ``columns`` is our value, and the stranger's."""
    ours, theirs = ({name: values[side] for name, values in columns.items()} for side in (0, 1))
    return lambda scan: [
        *(row | ours for row in PLAIN(scan)),
        PLAIN(scan)[1] | {"pci": 7, "rsrp": -50 - int(scan.time) % 5} | theirs,
    ]


TOOLS = {
    "Nemo": by_rank(
        ("Physical cell identity (NR serving)", "RSRP (NR serving)"),
        ("Physical cell identity (NR detected) - {}", "RSRP (NR detected) - {}"),
        lambda scan: {"Date": clock(scan, "%Y-%m-%d"), "Time": clock(scan, "%H:%M:%S.000")},
    ),
    "neighbours of the PCell, with the RSRP of their beams": by_rank(
        ("5G KPI PCell RF Serving PCI", "5G KPI PCell RF Serving SS-RSRP [dBm]"),
        (
            "Measurement PCell Neighbor Cell Top Set(Cell Level) Top {} PCI",
            "Measurement PCell Neighbor Cell Top Set(Cell Level) Top {} Filtered Tx BRSRP [dBm]",
        ),
    ),
    "identities with ranks in brackets": by_rank(
        ("Serving Cell Identity", "Serving Cell RSRP (dBm)", "Serving Cell DL EARFCN"),
        ("Neighbor Cell Identity [{}]", "Neighbor Cell RSRP (dBm) [{}]", "Neighbor Cell DL EARFCN [{}]"),
    ),
    "a plain serving cell beside ranks": by_rank(
        ("PhyCellId", "RSRP", "EARFCN"), ("N{}_PhyCellId", "N{}_RSRP", "N{}_EARFCN"), blank="-"
    ),
    "G-NetTrack Pro": by_rank(
        ("PSC", "Level", "ARFCN"),
        ("NCell{}", "NRxLev{}", "NARFCN{}"),
        lambda scan: {"Timestamp": clock(scan, "%Y.%m.%d_%H.%M.%S"), "CellID": 2, "NetworkTech": "4G", "Qual": -9},
    ),
    "a flag in words": with_more(
        lambda scan, pci, serves: {"eci": 256 * pci if serves else "", "rsrq": -9, "earfcn": EARFCN},
        flag="servingCell",
        marks=("true", "false"),
        common=lambda scan: where(scan) | {"deviceSerialNumber": "a1", "altitude": 30},
    ),
    "a primary cell and others": by_rank(
        ("lte_primary_pci", "lte_primary_rsrp_dbm", "lte_primary_earfcn"),
        ("lte_other{}_pci", "lte_other{}_rsrp_dbm", "lte_other{}_earfcn"),
        blank="NaN",
    ),
    "a status of connection": with_more(
        lambda scan, pci, serves: {"technology": "LTE", "channel_number": EARFCN},
        flag="connectionStatus",
        marks=("PrimaryConnection", "NoneConnection"),
    ),
    "prefixes and sentinels": with_more(
        lambda scan, pci, serves: {"mCi": 256 * pci if serves else UNAVAILABLE, "mEarfcn": EARFCN if serves else 0},
        cell="mPci",
        rsrp="getRsrp",
        flag="isRegistered",
    ),
    "times in ms, and no positions": by_rank(
        ("pci", "rsrp", "earfcn"),
        ("pci_neigh{}", "rsrp_neigh{}"),
        lambda scan: {"time_ms": 1000 * (scan.time % 900), "cc": 0, "pl": 80, "dl_snr": 20},
    ),
    "a simulator's trace": with_more(
        lambda scan, pci, serves: {"IMSI": 1, "RNTI": scan.cells[0][0], "sinr": 3},
        cell="cellId",
        flag="isServingCell",
        common=lambda scan: {"% time": scan.time - START_S},
    ),
    "Wi-Fi": with_more(
        lambda scan, pci, serves: {"SSID": "guests", "frequency": 5180 + 20 * (pci % 4)},
        cell="BSSID",
        rsrp="RSSI",
        flag="connected",
    ),
    "a column for each access point": by_column("AP{}", blank=100, serving="associated_ap"),
    "an RNTI that changes at each handover": with_more(lambda scan, pci, serves: {"C-RNTI": 70 + scan.cells[0][0]}),
    "a global id of 0 for neighbours": with_more(lambda scan, pci, serves: {"NCI": pci * 4096 * serves}),
    "no carrier for neighbours": with_more(lambda scan, pci, serves: {"nrarfcn": EARFCN if serves else -1}),
    "a flag beside a type": with_more(lambda scan, pci, serves: {"Type": "NR"}, flag="Is Serving", marks="YN"),
    "another carrier": with_stranger(DL_Channel=(EARFCN, 100)),
    "the operator as the carrier": with_stranger(Carrier=("Telco", "Telco"), ARFCN=(EARFCN, 100)),
    "another technology": with_stranger(RAT=("4G", "3G")),
    "another SIM": with_stranger(SimSlot=(0, 1)),
    "another operator": with_stranger(PLMN=(65501, 65510)),
    "a placeholder": lambda scan: PLAIN(scan) + [PLAIN(scan)[1] | {"pci": 1, "rsrp": -40}] * (scan.time % 8 == 0),
    "midnight": by_row(
        common=lambda scan: {"Time": clock(scan._replace(time=(scan.time - START_S) % 900 - 9), "%H:%M:%S")}
    ),
    "a decimal mark for each column": by_row(
        common=lambda scan: where(scan) | {"time": f"{scan.time}.0", "lon": str(scan.lon).replace(".", ",")}
    ),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_a_log_is_read_as_its_tool_writes_it(tmp_path, tool):
    assert steps_of(write_drives(tmp_path, TOOLS[tool])) == EXPECTED


def test_ranks_without_a_serving_cell_are_not_taken_for_cells(tmp_path):
    found = steps_of(write_drives(tmp_path, by_rank(("Cell Id 0", "Level 0"), ("Cell Id {}", "Level {}"))))
    assert found == [(starts, cells, None) for starts, cells, _ in EXPECTED]


@pytest.mark.parametrize(
    ("layout", "columns"),
    [
        (by_row("Zelle", "Pegel", "bedient"), {"cell": "Zelle", "rsrp": "Pegel", "serving": "bedient"}),
        (by_column("Pegel {}", serving="bedient"), {"rsrp": "Pegel *", "serving_cell": "bedient"}),
        (
            by_rank(("Zelle", "Pegel"), ("Nachbar {} Z", "Nachbar {} P")),
            {"cell": "Zelle", "rsrp": "Pegel", "neighbour_cell": "Nachbar * Z", "neighbour_rsrp": "Nachbar * P"},
        ),
    ],
)
def test_the_setting_for_columns_describes_each_layout(tmp_path, layout, columns):
    assert steps_of(write_drives(tmp_path, layout), columns=columns) == EXPECTED


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        (None, "as env.columns={rsrp:rsrp_serving,neighbour_rsrp:rsrp_neighbor}."),
        ({"rsrp": "rsrp_serving"}, "by adding neighbour_rsrp:rsrp_neighbor to env.columns."),
    ],
)
def test_the_advice_on_two_columns_for_one_role_works_when_it_is_followed(tmp_path, given, advice):
    def rows(scan):
        (serving, level), (neighbour, its_level), *_ = scan.cells
        row = {"serving_cell_id": serving, "rsrp_serving": level, "best_neighbor_cell_id": neighbour}
        row |= {"rsrp_neighbor": its_level, "rsrp_diff": its_level - level}
        return [where(scan) | row | {"l3_rsrp_serving": level - 1, "l3_rsrp_neighbor": its_level + 1}]

    folder = write_drives(tmp_path, rows)
    with pytest.raises(InputError) as refusal:
        steps_of(folder, columns=given)
    assert str(refusal.value).endswith(advice)
    found = steps_of(folder, columns={"rsrp": "rsrp_serving", "neighbour_rsrp": "rsrp_neighbor"})
    for (_, cells, serving), (_, all_cells, expected) in zip(found, EXPECTED, strict=True):
        assert (serving, cells[serving]) == (expected, all_cells[expected])
        assert len(cells.items() & all_cells.items()) >= 2


def words(*choices):
    return st.sampled_from([choice.split() for choice in choices])


STYLES = [
    "_".join,
    lambda parts: " ".join(parts).title(),
    lambda parts: "-".join(parts).upper(),
    lambda parts: parts[0] + "".join(part.title() for part in parts[1:]),
]


@st.composite
def layouts(draw):
    spell = draw(st.sampled_from(STYLES))
    cell = draw(words("pci", "cell id", "physical cell id", "cid", "psc", "lte pci", "cell"))
    level = draw(words("rsrp", "rsrp dbm", "signal strength", "level", "rx lev", "dbm"))
    carrier = draw(words("earfcn", "channel", "dl frequency", "arfcn"))
    serving, neighbour = draw(words("serving", "pcell", "primary")), draw(words("neighbour", "nbr", "detected", "n"))
    places = [
        spell(draw(own))
        for own in (words("time", "timestamp", "utc time"), words("lat", "gps latitude"), words("lng", "longitude"))
    ]
    random, jitter_s = np.random.default_rng(draw(st.integers(0, 99))), draw(st.sampled_from([0, 0.02, 0.1]))

    def common(scan):
        is_first = (scan.time - START_S) % 900 == 0
        late_s = 0 if is_first else round(jitter_s * np.random.default_rng(scan.time).random(), 3)
        return where(scan._replace(time=scan.time + late_s), *places) | {spell(["speed"]): random.integers(50)}

    order = draw(st.sampled_from([lambda side, own: side + own, lambda side, own: own + side]))
    return draw(
        st.sampled_from(
            [
                by_row(
                    spell(cell), spell(level), spell(serving), common=common, more=lambda *_: {spell(carrier): EARFCN}
                ),
                by_column(spell(["rsrp", "{}"]), common, serving=spell(serving + cell)),
                by_rank(
                    [spell(order(serving, own)) for own in (cell, level, carrier)],
                    [spell(order([*neighbour, "{}"], own)) for own in (cell, level, carrier)],
                    common,
                    first=draw(st.integers(0, 1)),
                    blank=draw(st.sampled_from(["", "n/a", UNAVAILABLE])),
                ),
            ]
        )
    )


@settings(max_examples=120)
@given(layouts(), st.sampled_from(",;\t"))
def test_every_layout_with_any_headings_separator_and_jitter_gives_the_same_steps(layout, separator):
    with tempfile.TemporaryDirectory() as folder:
        assert steps_of(write_drives(Path(folder), layout, separator, numbers=[0, 1])) == expected_steps([0, 1])


@pytest.mark.parametrize("form", ["parquet", "jsonl", "mat", "pandas", "polars", "arrow"])
def test_other_formats_and_tables_in_memory(tmp_path, form):
    import pyarrow
    import pyarrow.parquet

    all_rows = [rows_of(TOOLS["prefixes and sentinels"], number) for number in range(4)]
    tables = list(map(pyarrow.Table.from_pylist, all_rows))
    source = tmp_path
    for number, (rows, table) in enumerate(zip(all_rows, tables, strict=True)):
        path = tmp_path / f"{number}.{form}"
        if form == "parquet":
            pyarrow.parquet.write_table(table, path)
        elif form == "jsonl":
            path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        elif form == "mat":
            from scipy.io import savemat

            savemat(path, table.to_pydict())
    if form in ("pandas", "polars"):
        source = list(map(pytest.importorskip(form).DataFrame, all_rows))
    assert steps_of(tables if form == "arrow" else source) == EXPECTED


def test_units_remarks_and_side_files_change_nothing(tmp_path):
    for path in write_drives(tmp_path).iterdir():
        header, *lines = path.read_text().splitlines()
        path.write_text("\n".join([header, "[s],[deg],[deg],,[dBm],", *lines, "", "End of export"]))
    (tmp_path / "notes.txt").write_text("Driven in the rain.\n")
    (tmp_path / "aborted.csv").write_text(header + "\n")
    write_rows(tmp_path / "masts.csv", [{"name": "hill", "lat": 1, "lon": 2, "pci": 7}])
    assert steps_of(tmp_path) == EXPECTED


@pytest.mark.parametrize("heading", ["C-RNTI", "UE Id", "IMEI"])
def test_users_who_are_out_together_in_one_file_stay_apart(tmp_path, heading):
    rows = [row | {heading: n, "time": row["time"] - 900 * n} for n in range(4) for row in rows_of(PLAIN, n)]
    assert steps_of(write_rows(tmp_path / "all.csv", sorted(rows, key=lambda row: row["time"]))) == EXPECTED
