"""A user is told what was read, and nothing leaks from the training drives into the held-out ones."""

import shutil

import pytest
import torch
from drive_logs import on_logs
from tool_logs import PLAIN, by_rank, by_row, drive, expected_steps, rows_of, steps_of, where, write_drives, write_rows

import torchmemq
from torchmemq import InputError
from torchmemq.handover.problems.logs import RecordedLogs, account_of

A3 = {"name": "a3", "margin_db": 2, "trigger_steps": 1, "filter_weight": 1}


def account(path, **env):
    return account_of(on_logs(env={"path": path, **env}).env)


def changed(**changes):
    return lambda scan: [row | {name: change(row) for name, change in changes.items()} for row in PLAIN(scan)]


def placed(**columns):
    return by_row(common=lambda scan: {"time": scan.time} | {name: own(scan) for name, own in columns.items()})


@pytest.mark.parametrize(
    ("layout", "message", "way_out"),
    [
        (changed(rsrp=lambda row: -row["rsrp"]), "env.rsrp_unit=dbm_unsigned: most", {"rsrp_unit": "dbm_unsigned"}),
        (changed(rsrp=lambda row: 10 ** (row["rsrp"] / 10 - 3)), "env.rsrp_unit=w: most", {"rsrp_unit": "w"}),
        (
            placed(PosX=lambda scan: scan.lon, PosY=lambda scan: scan.lat),
            "may be degrees",
            {"columns": {"lon": "PosX", "lat": "PosY"}},
        ),
        (
            placed(Latitude=lambda scan: 6e6, Longitude=lambda scan: scan.lon * 1e5),
            "no degrees",
            {"columns": {"x": "Longitude", "y": "Latitude"}},
        ),
        (
            by_row(rsrp="RSRP a", more=lambda *_: {"RSRP b": -99}),
            "both RSRP a and RSRP b",
            {"columns": {"rsrp": "RSRP a"}},
        ),
    ],
)
def test_a_refusal_names_the_setting_that_gives_the_right_steps(tmp_path, layout, message, way_out):
    with pytest.raises(InputError, match=message):
        steps_of(write_drives(tmp_path, layout))
    assert steps_of(tmp_path, **way_out) == expected_steps()


@pytest.mark.parametrize(
    ("layout", "env", "message"),
    [
        (by_rank(("Serving PCI", "Serving RSRP"), ()), {}, "no neighbours"),
        (PLAIN, {"columns": {"colour": "pci"}}, "no role colour"),
        (PLAIN, {"columns": {"cell": "Zelle"}}, "no log has that heading"),
        (PLAIN, {"technology": "NR"}, "no such technology"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, layout, env, message):
    with pytest.raises(InputError, match=message):
        steps_of(write_drives(tmp_path, layout), **env)


@pytest.mark.parametrize(
    ("layout", "env", "warning"),
    [
        (lambda scan: PLAIN(scan._replace(cells=drive(0)[scan.time % 900 // 5 % 8].cells)), {}, "repeat the last"),
        (changed(rsrp=lambda row: -row["rsrp"]), {"rsrp_unit": "nr_index"}, "mostly the weakest"),
        (changed(time=lambda row: row["time"] + 0.01 * (row["time"] % 30 == 15)), {"silence_s": 1}, "env.silence_s"),
        (changed(rsrp=lambda row: -44 if row["time"] % 9 == 0 else row["rsrp"]), {}, "just -44 dBm"),
    ],
)
def test_what_is_doubtful_gets_a_warning(tmp_path, layout, env, warning):
    assert account(write_drives(tmp_path / "clean")).warnings() == []
    assert warning in " ".join(account(write_drives(tmp_path / "odd", layout), **env).warnings())


@pytest.mark.parametrize(("pace_s", "silence_s"), [(0.1, 1), (1, 2), (2.5, 5)])
def test_the_silence_follows_the_pace_and_a_lone_gap_still_ends_a_path(tmp_path, pace_s, silence_s):
    rows = [row | {"time": pace_s * n + 20 * (n > 19)} for n, scan in enumerate(drive(0)) for row in PLAIN(scan)]
    found = account(write_rows(tmp_path / "log.csv", rows), shortest_path_s=0)
    assert (found.silence_s, int(found.drives.starts.sum())) == (silence_s, 2)


def test_one_pci_in_two_towns_is_two_cells(tmp_path):
    write_drives(tmp_path)
    write_drives(tmp_path, changed(lat=lambda row: -33.7), numbers=[4, 5])
    found, merged = account(tmp_path), account(tmp_path, reuse_m=None)
    assert (len(found.drives.cells_seen()), len(merged.drives.cells_seen())) == (10, 5)
    assert "several cells: " in found.short(found.drives)


def test_a_copy_in_another_layout_is_left_out_and_may_not_be_tested_on(tmp_path):
    ranked = by_rank(("pci", "rsrp"), ("n{}_pci", "n{}_rsrp"))
    copy = write_rows(tmp_path / "new/again.tsv", rows_of(ranked, 2), "\t")
    with pytest.raises(InputError, match=r"again\.tsv has the content of 2\.csv"):
        torchmemq.train(on_logs(A3, {"path": write_drives(tmp_path / "old"), "test_path": copy}))
    assert steps_of(tmp_path) == expected_steps()
    assert account(tmp_path).copies == {"new/again.tsv": "old/2.csv"}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("common", [where, lambda scan: {"time": scan.time}], ids=["by place", "by cell"])
def test_drives_that_were_recorded_side_by_side_share_a_fold(tmp_path, seed, common):
    layout = by_row(common=common)
    write_drives(tmp_path, layout, numbers=range(7))
    write_rows(tmp_path / "7.csv", [row | {"time": row["time"] - 900 * 5 + 1} for row in rows_of(layout, 7)])
    splits = RecordedLogs(on_logs(env={"path": tmp_path}).env, torchmemq.Batch(seed, (0, 1, 2, 3))).splits
    held_out = [set(split.test.drive.tolist()) for split in splits]
    assert [fold & {2, 7} for fold in held_out if fold & {2, 7}] == [{2, 7}]
    assert account(tmp_path).side_by_side() == ["2.csv with 7.csv"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A run on carrier 1, whose logs are gone."""
    folder = tmp_path_factory.mktemp("stored")
    logs = write_drives(folder / "logs", changed(earfcn=lambda row: 1))
    torchmemq.run(on_logs({"name": "a3", "trigger_steps": 1}, {"path": logs, "handover_cost": 3}), folder / "run")
    shutil.rmtree(logs)
    return folder / "run"


def test_evaluate_needs_only_the_policy_scores_every_run_and_says_what_is_new(stored, tmp_path):
    def scored(name, layout, numbers=(8, 9)):
        found = torchmemq.evaluate(stored, env={"test_path": write_drives(tmp_path / name, layout, numbers=numbers)})
        return [found[measure]["mean"] for measure in ("cost", "new_cell_share", "new_place_share")]

    def with_a_busier_carrier(scan):
        others = [row | {"earfcn": 2, "pci": row["pci"] + far, "serving": 0} for row in PLAIN(scan) for far in (1, 2)]
        return changed(earfcn=lambda row: 1)(scan) + others

    cost, *novelty = scored("no carrier", PLAIN)
    drives = torchmemq.load_drives(tmp_path / "no carrier", handover_cost=3)
    plans = [torchmemq.load_policy(stored, run).causal.plan(drives) for run in range(4)]
    paid = [drives.cost.gather(1, plan[:, None]).sum() + 3 * drives.handovers(plan).sum() for plan in plans]
    assert (cost, novelty) == (pytest.approx(float(torch.stack(paid).mean()) / len(drives)), [0, 0])
    assert scored("busier", with_a_busier_carrier) == [cost, 0, 0]
    assert scored("other cells", changed(pci=lambda row: row["pci"] + 1)) == [cost, 1, 0]
    assert scored("far", changed(lat=lambda row: -33.0)) == [cost, 1, 1]
    with pytest.raises(InputError, match="content of a drive of training"):
        scored("copies", PLAIN, numbers=[1])
    with pytest.raises(InputError, match="training was on carrier 1"):
        scored("other carrier", changed(earfcn=lambda row: 2))


@pytest.mark.parametrize("odd", [{268435455: -60}, {"-1": -60}, {None: -60}, {121: None}, {121: float("nan")}])
def test_decide_leaves_out_what_the_logs_leave_out(stored, odd):
    assert torchmemq.load_policy(stored).decide({7: -110} | odd, serving=7) == 7


def test_inspect_says_what_was_taken_and_left_out_and_users_text_stays_text(tmp_path, in_this_process):
    logs = write_drives(tmp_path / "logs", by_row("Cell <b>Id", flag="other", more=lambda *_: {"Channel": 5}))
    (logs / "<script>.txt").write_text("No log.")
    said = in_this_process("inspect", logs, "env.columns={cell:'Cell <b>Id'}", "--html", tmp_path / "page.html")
    lines = {" ".join(line.split()) for line in said.splitlines()}
    assert {"carrier Channel", "Carrier env.frequency 5", "Silence that ends a path env.silence_s 2 s"} <= lines
    assert any(line.startswith("<script>.txt Skipped") for line in lines)
    page = (tmp_path / "page.html").read_text()
    assert ("&lt;script&gt;.txt" in page, "<script>.txt" in page, "<b>Id" in page) == (True, False, False)
    first_line = RecordedLogs.announce(on_logs(env={"path": logs, "columns": {"cell": "Cell <b>Id"}}).env)
    assert "No serving cell was found" in first_line
