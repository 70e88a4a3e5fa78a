"""A reading makes sense, or a message names the cause. Advice in a message works when it is followed."""

import json
import re
import struct
import tempfile
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from scipy.io import savemat
from tool_logs import (
    EARFCN,
    PLAIN,
    START_S,
    by_rank,
    by_row,
    clock,
    drive,
    expected_steps,
    rows_of,
    steps_of,
    where,
    write_drives,
    write_rows,
)

import torchmemq
from torchmemq import InputError
from torchmemq.cli.composing import parse_changes
from torchmemq.core.inputs.column import BLANKS
from torchmemq.handover.inspection import inspected
from torchmemq.handover.portable import is_sentinel

EXPECTED, FIRST = expected_steps(), expected_steps([0])
RANKED = by_rank(("pci", "rsrp"), ("nb{}_pci", "nb{}_rsrp"))


def account(folder, **env):
    return inspected(folder, {"env": {"step_s": 1} | env})


def said(folder, **env):
    return " ".join(account(folder, **env).warnings())


def changed(layout, change):
    return lambda scan: [row | change(scan, row) for row in layout(scan)]


def network_survey(scan):
    """The columns of its LteCsvLogger."""
    return [
        {"deviceTime": clock(scan, "%Y-%m-%dT%H:%M:%S.000+00:00"), "latitude": scan.lat, "longitude": scan.lon}
        | {"altitude": 9, "speed": 3, "accuracy": 4, "missionId": "m", "recordNumber": rank, "groupNumber": 1}
        | {name: "" if rank else value for name, value in (("mcc", 1), ("mnc", 2), ("tac", 3), ("eci", 256 * pci))}
        | {"earfcn": EARFCN, "pci": pci, "rsrp": dbm, "rsrq": -9, "ta": "", "servingCell": str(not rank).lower()}
        | {"lteBandwidth": "MHZ_10", "provider": "P", "signalStrength": -60, "cqi": "", "slot": 0, "snr": 3}
        | {"deviceSerialNumber": "a", "locationAge": ""}
        for rank, (pci, dbm) in enumerate(scan.cells)
    ]


def tower_collector(scan):
    """The columns of its CsvExportFormatter."""
    return [
        {"mcc": "", "mnc": 2**31 - 1 if rank else 2, "lac": 3, "cell_id": 2**31 - 1 if rank else 256 * pci, "psc": pci}
        | {"asu": dbm + 140, "dbm": dbm, "ta": "", "lat": scan.lat, "lon": scan.lon, "accuracy": 4, "speed": 3}
        | {
            "measured_at": clock(scan, "%Y-%m-%dT%H:%M:%S.000Z"),
            "net_type": "LTE",
            "neighboring": str(rank > 0).lower(),
        }
        | {
            "device": "a",
            "rsrp": dbm,
            "rsrq": -9,
            "rssi": "",
            "rscp": "",
            "csi_rsrp": "",
            "ss_rsrp": "",
            "cdma_dbm": "",
        }
        for rank, (pci, dbm) in enumerate(scan.cells)
    ]


def with_gsm_names(scan):
    return by_rank(("BSIC", "RxLev", "BCCH"), ("NC{} BSIC", "NC{} RxLev", "NC{} BCCH"))(scan)


LAYOUTS = {
    "Network Survey": network_survey,
    "Tower Collector": tower_collector,
    "a flag of neighbours": by_row(flag="is_neighbour", marks=("no", "yes")),
    "an active set beside a total power": changed(
        by_rank(("Active Set PCI", "Active Set RSRP"), ("Monitored PCI {}", "Monitored RSRP {}")),
        lambda scan, row: {"CID": 9000 + scan.cells[0][0], "Power": -50},
    ),
    "two kinds of id for each neighbour": changed(
        by_rank(("pci", "rsrp"), ("nb{}_cell", "nb{}_rsrp")),
        lambda scan, row: {f"nb{rank}_cell_id": 7000 + rank for rank in range(1, 5)},
    ),
    "ids that are headed by rank": by_rank(("serving_pci", "serving_rsrp"), ("Neighbour {}", "Neighbour {} RSRP")),
    "a level of the whole row": changed(PLAIN, lambda scan, row: {"5G RSRP": -60 - scan.time % 7}),
    "a word for no operator": changed(PLAIN, lambda scan, row: {"plmn": 26201 if row["serving"] else "?????"}),
    "a larger carrier that never serves": lambda scan: [
        *(row | {"channel": 1} for row in PLAIN(scan)),
        *(row | {"channel": 2, "pci": pci, "serving": 0} for row in PLAIN(scan)[:1] for pci in range(6)),
    ],
    "Android's numbers for technologies": lambda scan: [
        *(row | {"dataNetworkType": 20} for row in PLAIN(scan)),
        PLAIN(scan)[0] | {"dataNetworkType": 15, "pci": 1},
    ],
    "Wi-Fi in GHz, with the channel's load": lambda scan: [
        *(row | {"freq": 5.5, "channel_load": row["rssi"] / -3} for row in by_row("bssid", "rssi")(scan)),
        by_row("bssid", "rssi")(scan)[1] | {"freq": 2.412, "bssid": 1},
    ],
    "a time that is headed as a sighting": by_row(
        common=lambda scan: where(scan, "LastSeen", "current_lat", "current_lon")
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_of_several_readings_the_one_that_makes_sense_is_taken(tmp_path, name):
    assert steps_of(write_drives(tmp_path, LAYOUTS[name])) == EXPECTED


def test_a_gsm_cell_is_its_channel_with_its_code(tmp_path):
    assert [cell for *_, cell in steps_of(write_drives(tmp_path, with_gsm_names))] == [
        f"{EARFCN}/{cell}" for *_, cell in EXPECTED
    ]


def test_a_sector_that_has_a_neighbours_number_by_chance_does_not_replace_the_pci(tmp_path):
    write_drives(tmp_path, changed(RANKED, lambda scan, row: {"pci": 1, "cell_id": 121}))
    (tmp_path / "about.json").write_text('{"phones": ["a"]}')
    assert {cell for *_, cell in steps_of(tmp_path)} == {"1"}
    assert list(account(tmp_path).skipped) == ["about.json"]


def test_an_index_is_no_flag(tmp_path):
    layout = by_row(flag="serving_idx", marks=(1, 1))
    assert {cell for *_, cell in steps_of(write_drives(tmp_path, layout))} == {None}


def test_a_repeated_heading_and_rows_beyond_the_header(tmp_path):
    rows = [row | {"RSRP": row["rsrp"] - 1} for row in rows_of(RANKED, 0)]
    rows = [{name: row[name] for name in sorted(row, key=lambda name: name.startswith("nb"))} for row in rows]
    lines = write_rows(tmp_path / "0.csv", rows).read_text().splitlines()
    lines[4] += ",77,-120"
    (tmp_path / "0.csv").write_text("\n".join(lines) + "\n")
    assert steps_of(tmp_path) == FIRST
    assert account(tmp_path).counts["rows with more neighbours than headings"] == 1


@pytest.mark.parametrize(
    ("layout", "env", "words"),
    [
        (lambda scan: PLAIN(scan)[: 1 + (scan.time - START_S == 5)], {}, "of the scans have a neighbour"),
        (changed(PLAIN, lambda scan, row: {"hAcc": 800}), {}, "only good to 800 m"),
        (changed(PLAIN, lambda scan, row: {"lon": 18 + scan.time % 900 // 30 / 100}), {}, "fixes stand still"),
        (LAYOUTS["a larger carrier that never serves"], {"frequency": 2}, "on this carrier it is known in 0%"),
        (by_row(flag="serving_eci", marks=(70_001, 70_001)), {}, "serving_eci names no cell"),
    ],
)
def test_a_reading_that_makes_no_sense_gets_a_warning(tmp_path, layout, env, words):
    assert words in said(write_drives(tmp_path, layout), **env)


def of_neighbours(kind, value):
    return changed(
        RANKED, lambda scan, row: {n: value(row, n) for n in row if re.fullmatch(f"nb._{kind}", n) and row[n] != ""}
    )


def cut_off(folder, number):
    lines = (folder / "1.csv").read_text().splitlines()
    row = 10 + number % (len(lines) - 10)
    (folder / "1.csv").write_text("\n".join([*lines[:row], lines[row][: 1 + number % lines[row].rindex(",")]]))


WORDS = st.sampled_from(["0", "999", "0-0", "nullnull", "??", "FFFF", "n/a"])
SPOILED = st.one_of(
    st.integers(600, 10**6).map(lambda shift: (of_neighbours("pci", lambda row, n: row[n] + shift), None, "two kinds")),
    st.just((of_neighbours("rsrp", lambda row, n: row["rsrp"]), None, "one level")),
    WORDS.map(lambda word: (of_neighbours("pci", lambda row, n: word), None, "placeholder|no neighbours")),
    WORDS.map(
        lambda word: (changed(PLAIN, lambda scan, row: {"mnc": 7 if row["serving"] else word}), None, "operator")
    ),
    st.tuples(st.sampled_from([PLAIN, RANKED]), st.integers(1, 10**4), st.just("cut off")),
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(SPOILED)
def test_a_spoiled_log_never_has_other_steps_without_a_message_that_names_the_cause(spoiled):
    """The cost of any rule follows from the steps."""
    layout, cut_at, cause = spoiled
    with tempfile.TemporaryDirectory() as name:
        folder = write_drives(Path(name), layout)
        if cut_at:
            cut_off(folder, cut_at)
        try:
            message = None if steps_of(folder) == EXPECTED else said(folder)
        except InputError as refusal:
            message = str(refusal)
    assert message is None or re.search(cause, message)


def test_a_clean_log_gets_no_warning_even_without_its_last_line_end(tmp_path):
    file = write_drives(tmp_path, RANKED) / "0.csv"
    file.write_text(file.read_text().rstrip())
    assert (said(tmp_path), steps_of(tmp_path)) == ("", EXPECTED)


def test_pauses_do_not_set_the_pace_and_dates_leave_no_doubt_of_the_unit(tmp_path):
    rows = [row | {"time": row["time"] - 800 * number} for number in range(4) for row in rows_of(PLAIN, number)]
    found = account(write_rows(tmp_path / "a/0.csv", rows))
    assert (found.pace_s, int(found.drives.starts.sum())) == (1, 4)
    for folder, start_s in (("dated", START_S), ("plain", 0)):
        slow = [row | {"time": start_s + 100 * (row["time"] - START_S)} for row in rows_of(PLAIN, 0)]
        with pytest.raises(InputError) as refusal:
            account(file := write_rows(tmp_path / folder / "0.csv", slow))
        assert ("env.time_unit" in str(refusal.value)) == (not start_s)
        advised = parse_changes(re.findall(r"env\.\w+=\d+", str(refusal.value)))["env"]
        assert len(account(file, **advised).drives) == 40


def test_cells_on_their_own_channels_are_read_by_following_the_refusal(tmp_path):
    write_drives(tmp_path, changed(by_row(flag="x1"), lambda scan, row: {"MHz carrier": row["pci"]}))
    with pytest.raises(InputError, match="there are cells on") as refusal:
        account(tmp_path)
    columns = parse_changes(["columns={" + re.search("add (.*) to", str(refusal.value))[1] + "}"])
    assert [cells for _, cells, _ in steps_of(tmp_path, **columns)] == [cells for _, cells, _ in EXPECTED]


def test_a_log_of_the_serving_cell_alone_is_not_advised_to_join_its_carriers(tmp_path):
    write_drives(tmp_path, changed(lambda scan: PLAIN(scan)[:1], lambda scan, row: {"ARFCN": row["pci"]}))
    with pytest.raises(InputError, match="Log the neighbours too"):
        account(tmp_path)


def test_laps_in_one_file_are_cut_by_following_the_refusal(tmp_path):
    rows = [row | {"time": row["time"] - 860 * lap} for lap in range(8) for row in rows_of(PLAIN, lap)]
    file = write_rows(tmp_path / "laps.csv", rows)
    with pytest.raises(InputError) as refusal:
        torchmemq.train(torchmemq.configure("a3", env={"name": "logs", "path": file, "step_s": 1}))
    drive_s = float(re.search(r"env.drive_s=(\d+)", str(refusal.value))[1])
    assert steps_of(file, drive_s=drive_s) == expected_steps(range(8))
    assert len(account(file, drive_s=drive_s, keep_apart=True).drives.drive.unique()) == 8


def test_a_file_of_the_serving_cell_beside_one_of_its_neighbours_is_refused(tmp_path):
    write_rows(tmp_path / "own.csv", rows_of(lambda scan: PLAIN(scan)[:1], 0))
    write_rows(tmp_path / "others.csv", rows_of(lambda scan: PLAIN(scan)[1:], 0))
    with pytest.raises(InputError, match="must be joined"):
        account(tmp_path)


def test_one_unreadable_file_is_named_and_counts_as_lost(tmp_path):
    file = write_drives(tmp_path, changed(PLAIN, lambda scan, row: {"remark": ""})) / "3.csv"
    lines = file.read_text().splitlines()
    file.write_text("\n".join([*lines[:9], lines[9] + '"bridge', *lines[10:]]))
    assert steps_of(tmp_path) == expected_steps(range(3))
    assert "3.csv, line 10: a quotation mark is not closed" in said(tmp_path)
    assert account(tmp_path).share_of_reports == pytest.approx(0.75, abs=0.01)


def scans_as_records(number):
    return [
        where(scan)
        | {"serving": dict(zip(("pci", "rsrp"), scan.cells[0], strict=True)), "remark": "a"}
        | {"neighbours": [{"pci": pci, "rsrp": dbm} for pci, dbm in scan.cells[1:]]}
        for scan in drive(number)
    ]


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


def sigcap(folder):
    """The fields of its exports."""
    for scan in drive(0):
        cells = [
            {
                "pci": pci,
                "ci": 2**31 - 1 if rank else pci * 256,
                "earfcn": EARFCN,
                "band": 7,
                "freq": 2680,
                "channelNum": 0,
            }
            | {"ss": dbm, "rsrp": dbm, "rssi": -60, "registered": not rank, "status": "none"}
            for rank, (pci, dbm) in enumerate(scan.cells)
        ]
        record = {"deviceName": "a", "opName": "", "simName": "S", "carrierName": "S", "networkType": "Unknown"}
        record |= {"phoneType": "GSM", "nrStatus": "none", "ci": str(cells[0]["ci"]), "cellBandwidths": "[]"}
        record |= {"datetime": {"date": clock(scan, "%Y%m%d"), "time": clock(scan, "%H%M%S000"), "zone": "+0000"}}
        record |= {"datetimeIso": clock(scan, "%Y-%m-%dT%H:%M:%S.000+0000"), "sensor": {"battTechnology": "Li-ion"}}
        record |= {"location": {"latitude": scan.lat, "longitude": scan.lon, "altitude": 9.5, "hor_acc": 4.5}}
        write_lines(folder / f"{scan.time}.txt", [record | {"cell_info": cells, "nr_info": [], "wifi_info": []}])


def stream(folder):
    table = pa.Table.from_pylist(rows_of(PLAIN, 0))
    with pa.ipc.new_stream(folder / "0.arrow", table.schema) as writer:
        writer.write(table)


def in_parts(folder):
    for part in range(3):
        pd.DataFrame(rows_of(PLAIN, 0))[part::3].to_parquet(folder / f"part-0000{part}-a.snappy.parquet")


def as_points(folder):
    rows = [row | {"geometry": struct.pack("<BIdd", 1, 1, row["lon"], row["lat"])} for row in rows_of(PLAIN, 0)]
    pd.DataFrame(rows).drop(columns=["lat", "lon"]).to_parquet(folder / "0.parquet")


def as_features(folder):
    points = [({"type": "Point", "coordinates": [row.pop("lon"), row.pop("lat")]}, row) for row in rows_of(PLAIN, 0)]
    write_lines(folder / "0.jsonl", ({"geometry": at, "properties": row, "type": "Feature"} for at, row in points))


def as_matlabs_days(folder):
    columns = pd.DataFrame(rows_of(PLAIN, 0)).eval("time = time / 86400 + 719529")
    savemat(folder / "0.mat", {name: column.to_numpy() for name, column in columns.items()})


FORMS = [
    sigcap,
    stream,
    in_parts,
    as_points,
    as_features,
    as_matlabs_days,
    lambda folder: parquet.write_to_dataset(pa.Table.from_pylist(rows_of(PLAIN, 0)), folder, ["serving", "pci"]),
    lambda folder: pl.DataFrame(scans_as_records(0)).write_ipc(folder / "0.feather"),
    lambda folder: write_lines(
        folder / "0.jsonl", [own | {"remark": own["time"] % 2 or "-"} for own in scans_as_records(0)]
    ),
]


@pytest.mark.parametrize("write", FORMS)
def test_a_typed_table_in_any_form_gives_the_same_steps_and_places(tmp_path, write):
    write(tmp_path)
    assert steps_of(tmp_path) == FIRST
    assert account(tmp_path).drives.position[:, 1].tolist() == pytest.approx([scan.lon for scan in drive(0)], abs=1e-9)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_lists_of_records_in_memory_keep_the_scans_that_have_no_neighbour(table):
    records = scans_as_records(0)
    records[0]["neighbours"] = []
    steps = steps_of(table(records))
    assert (steps[0][1], steps[3:]) == ({FIRST[0][2]: drive(0)[0].cells[0][1]}, FIRST[3:])


def test_long_ids_that_are_held_as_floats_keep_their_digits():
    frame = pd.DataFrame(rows_of(PLAIN, 0)).eval("pci = pci + 6e10")
    assert [cell for *_, cell in steps_of(frame)] == [str(6 * 10**10 + int(cell)) for *_, cell in FIRST]


def test_the_reader_and_the_exported_policy_know_the_same_sentinels():
    assert all(map(is_sentinel, (*BLANKS, "Unknown", "UNAVAILABLE", str(2**31 - 1))))
    assert not any(map(is_sentinel, ("0", "7", "north")))
