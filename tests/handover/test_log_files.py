"""Logs as they come, and the steps that are made of them."""

import gc
import gzip

import pytest
import torch
from drive_logs import on_logs, street, write, write_streets

import torchmemq
from torchmemq import InputError
from torchmemq.core.inputs import table
from torchmemq.core.inputs.names import name_of
from torchmemq.core.inputs.table import Table
from torchmemq.handover.logs import reports as logs
from torchmemq.handover.problems.logs import RecordedLogs, read

ROWS = street(0, steps=50)


def reading(path, **env):
    return read(on_logs(env={"path": path, **env}).env)


def seen(path, **env):
    """Each step's cells by name, with their RSRP."""
    drives = reading(path, **env).drives
    return [
        {drives.cell_names[cell]: round(level, 2) for cell, level in zip(*step, strict=True) if cell >= 0}
        for step in zip(drives.cell.tolist(), drives.rsrp_dbm.tolist(), strict=True)
    ]


EXPECTED = [{cell: level for *_, cell, level in ROWS[step : step + 3]} for step in range(0, len(ROWS), 3)]


def test_steps_follow_their_definition(tmp_path):
    rows = [(0, "a", -80), (0.2, "a", -90), (0.3, "b", -70), (0.3, "c", -99), (0.5, "a", -60), (1.4, "a", -61)]
    rows += [(1.6, "a", -62), (2.7, "b", -50), (3.2, "b", -51), (9, "a", -40)]
    path = write(tmp_path / "log.csv", rows, "time,cell,rsrp")
    env = {"shortest_path_s": 1, "silence_s": 1, "candidates": 2}
    assert [list(step.items()) for step in seen(path, **env)] == [
        [("b", -70), ("a", -85)],
        [("a", -60), ("b", -70)],
        [("a", -61), ("b", -70)],
        [("a", -62)],
        [("b", -50)],
        [("b", -51)],
    ]
    drives, *_, counts = reading(path, **env)
    assert drives.starts.tolist() == [True, False, False, False, True, False]
    assert (drives.age[:3, 1].tolist(), counts["paths under 1 s"]) == ([0, 1, 2], 1)


FORMS = {
    "plain": ("time,x,y,cell,rsrp", ROWS, {}),
    "reversed": ("time,x,y,cell,rsrp", ROWS[::-1], {}),
    "epoch in ms": ("timestamp,PCI,RSRP (dBm)", [(int(1.7e12 + t * 1000), c, r) for t, _, _, c, r in ROWS], {}),
    "ms by heading": ("time_ms,cell,rsrp", [(t * 1000, c, r) for t, _, _, c, r in ROWS], {}),
    "ms by setting": ("t,cell,rsrp", [(t * 1000, c, r) for t, _, _, c, r in ROWS], {"time_unit": "ms"}),
    "dates": ("time,cell,rsrp", [(f"2024-03-01 12:00:{t:06.3f}", c, r) for t, _, _, c, r in ROWS], {}),
    "mW": ("time,cell,rsrp", [(t, c, 10 ** (r / 10)) for t, _, _, c, r in ROWS], {"rsrp_unit": "mw"}),
    "index": ("time,cell,rsrp", [(t, c, r + 141) for t, _, _, c, r in ROWS], {"rsrp_unit": "lte_index"}),
    "wide": ("time,rsrp_a,rsrp_b,rsrp_c", [(n / 2, *step.values()) for n, step in enumerate(EXPECTED)], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_log_gives_the_same_steps(tmp_path, form):
    header, rows, env = FORMS[form]
    assert seen(write(tmp_path / "log.csv", rows, header), **env) == EXPECTED


def test_names_that_only_look_different_are_one():
    assert {name_of(own) for own in (9720, "09720", "9720.0", "9720,0", "9 720", "9\u00a0720", '="9720"')} == {"9720"}


def test_packed_files_semicolons_and_blocks_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_CHARACTERS", 200)
    text = write(tmp_path / "log.csv", ROWS).read_text()
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(text.replace(",", ";").replace(".", ",").encode("utf-16")))
    assert seen(tmp_path / "log.csv") == seen(tmp_path / "*.gz") == EXPECTED
    with pytest.raises(InputError, match="line 140: rsrp is 'weak'"):
        seen(write(tmp_path / "bad.csv", [*ROWS[:138], (1, 1, 1, "a", "weak"), *ROWS[138:]]))


def test_what_is_mended_or_left_out_is_counted(tmp_path):
    rows = [(t, 34 + x / 1e5, -118.0, 850, c, r) for t, x, _, c, r in ROWS]
    rows[30:36] = [(t, *fix, *rest) for (t, _, _, *rest), fix in zip(rows[30:36], [(0, 0), ("", "")] * 3, strict=True)]
    odd = [(24.5, 34.00245, -118.0, 850, *own) for own in (("d", 2147483647), ("d", -999), ("d", ""), (65535, -80))]
    header = "time,lat,lon,earfcn,cell,rsrp"
    path = write(
        tmp_path / "log.csv", [*rows[3:], header.split(","), *rows[:3], *odd, (1, 34, -118, 9, "e", -50)], header
    )
    assert seen(path) == EXPECTED
    assert reading(path).drives.position[9:13, 0].tolist() == [34.00045] * 3 + [34.0006]
    assert RecordedLogs.announce(on_logs(env={"path": path}).env).endswith(
        "6 rows without a fix, 4 reports with a blank or a sentinel, 1 repeated headers, 1 reports on other carriers, "
        "1 rows out of order."
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("ue,time,cell,rsrp,type", lambda user, t, c, r: (user, t, c, r, "PCell" if c == "b" else "neighbor")),
        ("ue,time,cell,rsrp,serving", lambda user, t, c, r: (user, t, c, r, int(c == "b"))),
        ("ue,time,cell,rsrp,serving_cell", lambda user, t, c, r: (user, t, c, r, "b")),
    ],
)
def test_users_are_drives_and_the_serving_cell_is_read(tmp_path, header, row):
    path = write(tmp_path / "log.csv", [row(user, t, c, r) for t, _, _, c, r in ROWS for user in "uvwx"], header)
    drives = reading(path).drives
    assert (drives.drive.bincount().tolist(), {drives.cell_names[cell] for cell in drives.logged}) == ([50] * 4, {"b"})
    gap = sum(max(step.values()) - step["b"] for step in EXPECTED) / 50
    assert torchmemq.train(on_logs("logged", {"path": path})).metrics["cost"]["mean"] == pytest.approx(gap)


@pytest.mark.parametrize(
    ("header", "rows", "env", "message"),
    [
        (*FORMS["index"][:2], {}, "an index of LTE, set env.rsrp_unit=lte_index"),
        (*FORMS["mW"][:2], {}, "in mW, set env.rsrp_unit=mw"),
        (*FORMS["ms by setting"][:2], {}, "set env.time_unit"),
        ("time,x,y,cell,rsrp", ROWS[::3], {}, "no step has more than one cell"),
        ("time,x,y,cell,rsrp", ROWS, {}, "that share of 1 drive is less than one"),
        ("time,x,y,cell,rsrp", ROWS, {"frequency": 3}, "no such carrier"),
        ("time,x,y,cell,sinr", ROWS, {}, "it has no RSRP"),
        ("time,lat,lon,cell,rsrp", [(0, -118, 34, "a", -80)], {}, "swapped"),
        ("time,x,y,cell,rsrp", [(0, 1, 1, "a", -999)], {}, "no RSRP lies between"),
    ],
)
def test_a_log_that_cannot_be_used_gets_one_line_with_the_cause(tmp_path, header, rows, env, message):
    with pytest.raises(InputError, match=message) as refusal:
        torchmemq.train(on_logs(env={"path": write(tmp_path / "log.csv", rows, header), **env}))
    assert "\n" not in str(refusal.value)


def test_logs_past_the_limit_are_refused_before_they_are_read(tmp_path, monkeypatch):
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(b"not a log" * 1000))
    monkeypatch.setattr(logs, "MAX_BYTES", 5000)
    with pytest.raises(InputError, match="logs are limited"):
        reading(tmp_path)


def test_each_drive_is_held_out_once_and_never_trained_on_in_that_run(tmp_path):
    config = on_logs(env={"path": write_streets(tmp_path, 9)}, runs=100)
    splits = RecordedLogs(config.env, torchmemq.Batch(run_ids=tuple(range(config.runs)))).splits
    assert torch.cat([split.test.drive.unique() for split in splits]).sort().values.tolist() == list(range(9))
    assert all(len(split.training.drive.unique()) + len(split.test.drive.unique()) == 9 for split in splits)
    with pytest.raises(InputError, match=r"is also in env\.path"):
        torchmemq.train(on_logs(env={"path": tmp_path, "test_path": tmp_path / "drive0.csv"}))


def test_a_file_is_let_go_once_it_is_read_without_waiting_for_a_collection(tmp_path):
    gc.collect()
    gc.disable()
    try:
        torchmemq.load_drives(write_streets(tmp_path, 3))
        assert [own for own in gc.get_objects() if type(own) is Table] == []
    finally:
        gc.enable()
