"""The three levels of advice: the standard's values, the answer in words, and the files that an engineer is given."""

import csv
import itertools
import json
import math
import re
import subprocess
import sys

import numpy as np
import pyogrio
import pytest
import torch
from drive_logs import on_logs, problem, street, write, write_streets
from handoverlab import standard as theirs

import torchmemq
from torchmemq import InputError, train
from torchmemq.core.inputs.places import Centre
from torchmemq.handover import standard
from torchmemq.handover.answer import in_words, verdict
from torchmemq.handover.export.levels import export_levels
from torchmemq.handover.export.update import update
from torchmemq.handover.rules.a3_3gpp import AboutAsGood, tuned_setting
from torchmemq.runs.rows import by_rule, shown
from torchmemq.scoring import rescored

STEP_S, HANDOVER_COST = 0.5, 30
TODAY = {"a3_offset_db": 2, "hysteresis_db": 1, "time_to_trigger_ms": 640}
ODD_CELL, ODD_FILE = "@<script>alert(1)</script>", "=<script>{}.csv"
"""A spreadsheet would run both. A cell's name loses a leading = when it is read."""


def scans_of(file):
    """For each step: the position, and the RSRP by cell."""
    with file.open() as text:
        for _, rows in itertools.groupby(csv.DictReader(text), lambda row: row["time"]):
            rows = list(rows)
            yield (float(rows[0]["x"]), float(rows[0]["y"])), {row["cell"]: float(row["rsrp"]) for row in rows}


def cost_of(scans, cells):
    gaps_db = sum(max(heard.values()) - heard[cell] for (_, heard), cell in zip(scans, cells, strict=True))
    return gaps_db + HANDOVER_COST * sum(old != new for old, new in itertools.pairwise(cells))


def base_station(scans, setting, offsets_db):
    """Event A3 as TS 38.331 has it."""
    weight = 1 - (1 - 2 ** (-setting["filter_coefficient"] / 4)) ** (STEP_S / 0.2)
    filtered, serving, leads_since, cells = dict(scans[0][1]), None, {}, []
    for step, (_, heard) in enumerate(scans):
        filtered = {cell: (1 - weight) * filtered[cell] + weight * heard[cell] for cell in heard}
        serving = serving or max(filtered, key=filtered.get)
        seen = {cell: level + offsets_db.get((serving, cell), 0) for cell, level in filtered.items()}
        leading = [c for c in seen if seen[c] - setting["hysteresis_db"] > filtered[serving] + setting["a3_offset_db"]]
        leads_since = {cell: leads_since.get(cell, step) for cell in leading}
        due = [cell for cell in leading if (step - leads_since[cell]) * STEP_S * 1000 >= setting["time_to_trigger_ms"]]
        if due:
            serving, leads_since = max(due, key=seen.get), {}
        cells.append(serving)
    return cells


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The made-up drives with every cell in every scan. The run learns from all of ``old``, as its export does."""
    folder, sample = tmp_path_factory.mktemp("advice"), torchmemq.load_drives()
    names = {cell: cell if number else ODD_CELL for number, cell in enumerate(sample.cell_names)}
    for number, path in enumerate(itertools.islice(sample.paths(), 24)):
        rows = [
            (step.number * STEP_S, *step.position, name, round(step.rsrp_dbm.get(cell, -140), 2))
            for step in path
            for cell, name in names.items()
        ]
        write(folder / ("new" if number % 4 == 0 else "old") / f"{number}.csv", rows)
    env = {"path": folder / "old", "test_path": folder / "new", "candidates": len(names), "today": TODAY}
    result = torchmemq.run(on_logs(env=env, trainer={"steps": 1}), folder / "run")
    export_levels(folder / "run", folder / "out", origin=Centre(48.0, 11.0))
    return folder, result


def costs_by_drive(rows):
    return {row["drive"]: pytest.approx(row["cost"] * row["weight"], rel=1e-4) for row in rows}


def test_levels_1_and_2_cost_from_their_files_alone_what_the_run_says(exported):
    folder, result = exported
    setting = json.loads((folder / "out/a3.json").read_text())
    with (folder / "out/cell_individual_offsets.csv").open() as file:
        rows = list(csv.DictReader(file))
    offsets_db = {(row["serving"].lstrip("'"), row["neighbour"].lstrip("'")): int(row["offset_db"]) for row in rows}
    drives = {file.name: list(scans_of(file)) for file in (folder / "new").iterdir()}
    rules = {
        "a3_3gpp": (setting, {}),
        "a3_cio": (setting, offsets_db),
        "today": (TODAY | {"filter_coefficient": 4}, {}),
    }
    totals = []
    for name, rule in rules.items():
        replayed = {drive: cost_of(scans, base_station(scans, *rule)) for drive, scans in drives.items()}
        assert replayed == costs_by_drive(by_rule(result.yardsticks)[name])
        totals.append(sum(replayed.values()))
    assert totals[1] < totals[0]
    assert all(setting[name] in allowed for name, allowed in standard.ALLOWED.items())
    assert set(offsets_db.values()) <= set(standard.CELL_OFFSETS_DB) - {0}
    assert min(int(row["drives"]) for row in rows) >= 2


WITHOUT_TORCH = """
import json, sys
sys.modules.update(torch=None, numba=None, torchmemq=None)
from handover_policy import Policy
policy = Policy("policy.npz")
drives = json.load(sys.stdin).items()
def decide(heard, place, user):
    as_numbers = {float(cell) if cell.isdigit() else cell: cell for cell in heard}
    return as_numbers[policy.decide({key: heard[cell] for key, cell in as_numbers.items()}, place, user=user)]
print(json.dumps({name: [decide(heard, place, name) for place, heard in scans] for name, scans in drives}))
"""


def test_level_3_costs_the_same_in_a_process_without_torch_or_numba(exported):
    folder, result = exported
    drives = {file.name: list(scans_of(file)) for file in (folder / "new").iterdir()}
    command = [sys.executable, "-c", WITHOUT_TORCH]
    cells = json.loads(subprocess.check_output(command, cwd=folder / "out", input=json.dumps(drives), text=True))
    replayed = {name: cost_of(scans, cells[name]) for name, scans in drives.items()}
    assert replayed == costs_by_drive(row for row in result.rows if row["step"])
    assert result.metrics["fell_back"]["mean"] == 0


def test_the_maps_have_flat_numbers_and_metres_never_pass_for_degrees(exported):
    pairs, squares = (pyogrio.read_info(exported[0] / "out" / name) for name in ("map.geojson", "policy_run0.geojson"))
    for found in (pairs, squares):
        assert dict(zip(found["fields"], found["dtypes"], strict=True))["offset_db"][:3] in ("int", "flo")
    assert (pairs["crs"], list(pairs["total_bounds"])) == ("EPSG:4326", pytest.approx([11, 48, 11, 48], abs=0.02))
    assert "4326" not in squares["crs"]
    with (exported[0] / "out/policy_run0.csv").open() as file:
        assert {int(row["rounded_db"]) for row in csv.DictReader(file)} <= set(standard.CELL_OFFSETS_DB)


def test_the_report_opens_with_the_answer_and_names_stay_text(exported):
    page = (exported[0] / "run/report.html").read_text()
    order = [page.index(words) for words in ("today&#39;s setting", "Level 1", "Level 3", "Between which", "(ape)")]
    assert order == sorted(order)
    assert "&lt;script&gt;alert" in page
    assert "too slow to tell times to trigger" in page
    for name in ("run/report.html", "out/map.geojson", "out/policy_run0.geojson"):
        assert "<script" not in (exported[0] / name).read_text()
    for name in ("cell_individual_offsets.csv", "policy_run0.csv"):
        with (exported[0] / "out" / name).open() as file:
            assert {cell for row in csv.reader(file) for cell in row if "script" in cell} == {f"'{ODD_CELL}"}


def test_a_file_name_stays_text_and_a_report_reads_it_back(tmp_path):
    from torchmemq.runs.report.collection import read_experiment

    for drive in range(4):
        write(tmp_path / "logs" / ODD_FILE.format(drive), street(drive))
    torchmemq.run(on_logs("a3_cio", {"path": tmp_path / "logs"}, trainer={"steps": 1}), tmp_path / "run")
    assert "<script" not in (tmp_path / "run/report.html").read_text()
    assert "Too little data to tell" in (tmp_path / "run/report.html").read_text()
    assert f",{ODD_FILE.format(0)}" not in (tmp_path / "run/metrics.csv").read_text()
    assert len({row["drive"] for row in read_experiment(tmp_path / "run").rows}) == 4


def test_an_export_never_writes_over_an_earlier_one(exported):
    with pytest.raises(InputError, match=r"already has a3\.json"):
        export_levels(exported[0] / "run", exported[0] / "out")


def test_each_exported_level_has_the_runs_verdict_and_level_1_what_is_about_as_good(exported):
    folder, result = exported
    advice, setting = result.summary()["advice"], json.loads((folder / "out/a3.json").read_text())
    verdicts = {
        "a3_3gpp": setting["verdict"],
        "a3_cio": next(csv.DictReader((folder / "out/cell_individual_offsets.csv").read_text().splitlines()))[
            "verdict"
        ],
        "handover_memq": str(np.load(folder / "out/policy.npz")["verdict"]),
    }
    for level, said in verdicts.items():
        assert said.startswith(
            f"{advice[level]['verdict']} It has {in_words(advice[level]['handovers_at_equal_signal'])[:-6]}"
        )
    as_good = AboutAsGood(**setting["about_as_good"])
    assert as_good.least_margin_db < setting["a3_offset_db"] + setting["hysteresis_db"] < as_good.most_margin_db
    assert str(as_good) in result.findings.answer.text()


def test_the_handovers_have_one_figure_at_equal_signal_beside_their_plain_count(exported):
    result = exported[1]
    costs = (
        result.summary()["yardsticks"]["today"]["handovers_per_minute"]["mean"],
        result.metrics["handovers_per_minute"]["mean"],
    )
    plain = result.summary()["advice"]["handover_memq"]["handovers_per_minute"]
    assert plain["mean"] == pytest.approx(costs[1] / costs[0] - 1)
    assert f"{in_words(plain, 'handovers')} by plain count" in result.findings.answer.text()
    assert not any("equal signal" in remark for remark in result.findings.remarks)


def test_a_stored_policy_is_scored_beside_its_a3_and_an_update_is_never_told_to_resume(exported):
    folder, result = exported
    a3_cost = result.summary()["yardsticks"]["a3"]["cost"]["mean"]
    assert re.search(f"the A3 stored with it {shown(a3_cost)}. (A gain|.*less cost)", rescored(folder / "run", {})[1])
    with pytest.raises(InputError, match=r"Choose another folder\.$"):
        update(folder / "run", folder / "new", folder / "run", {})


def test_logs_without_a_handover_export_nothing(tmp_path, no_yardsticks):
    for drive in range(4):
        write(tmp_path / f"logs/{drive}.csv", [row for row in street(drive, steps=50) if row[3] != "c"])
    torchmemq.run(on_logs("a3_3gpp", {"path": tmp_path / "logs"}), tmp_path / "run")
    with pytest.raises(InputError, match="the strongest cell changes 0 times"):
        export_levels(tmp_path / "run", tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert tuned_setting(torchmemq.load_drives(tmp_path / "logs")).time_to_trigger_ms == 5120


def test_the_setting_that_made_a_log_predicts_its_handovers_and_another_does_not(tmp_path):
    for drive, file in enumerate(sorted(write_streets(tmp_path / "plain", 4).iterdir())):
        cells = base_station(list(scans_of(file)), TODAY | {"filter_coefficient": 4}, {})
        rows = [(*row, cells[int(row[0] / STEP_S)]) for row in street(drive)]
        write(tmp_path / "logs" / file.name, rows, "time,x,y,cell,rsrp,serving")

    def said(today):
        return train(on_logs("strongest", {"path": tmp_path / "logs", "today": today})).findings.answer.text()

    assert "logged handovers (100%)" in said(TODAY)
    assert "logged handovers (0%)" in said(TODAY | {"a3_offset_db": 15})


@pytest.mark.parametrize("algo", ["a3_3gpp", "a3_cio"])
def test_a_stored_level_decides_step_by_step_as_on_whole_drives(algo, no_yardsticks):
    result = train(on_logs({"name": algo, "time_to_trigger_ms": 320}, runs=1))
    trained, test = result.policy(), problem(result.config).splits[0].test
    decided = [trained.decide(step.rsrp_dbm, step.position, user=step.user) for step in test.steps()]
    planned = test.cell.gather(1, trained.causal.plan(test)[:, None])[:, 0]
    assert decided == [test.cell_names[cell] for cell in planned]
    assert bool(len(trained.causal.offsets.serving)) == (algo == "a3_cio")
    assert trained.causal.setting.time_to_trigger_ms == 320


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("algo=a3_3gpp algo.a3_offset_db=3.3", "3 or 3.5"),
        ("algo=a3_cio algo.hysteresis_db=16", "nearest, 15"),
        ("algo=a3_3gpp algo.filter_coefficient=10", "9 or 11"),
        ("env.today.time_to_trigger_ms=500", "480 or 512"),
        ("env.today.a3_offset_db=3", "lacks hysteresis_db and time_to_trigger_ms"),
    ],
)
def test_a_value_that_no_base_station_takes_is_refused_with_the_nearest(settings, message):
    with pytest.raises(InputError, match=message):
        torchmemq.compose("env=logs", *settings.split())


def test_the_values_are_those_that_handoverlab_lists():
    assert [ms / 1000 for ms in standard.ALLOWED["time_to_trigger_ms"]] == list(theirs.TIME_TO_TRIGGER_S)
    assert standard.ALLOWED["filter_coefficient"] == theirs.FILTER_COEFFICIENTS
    assert tuple(standard.CELL_OFFSETS_DB) == theirs.Q_OFFSET_RANGE_DB


def test_the_usual_filter_keeps_its_decay_in_time_and_a3_takes_it():
    weights = [standard.filter_weight(4, step_s) for step_s in (0.2, 0.5, 0.04)]
    assert weights == pytest.approx([0.5, 0.8232, 0.129], abs=5e-4)
    drives, rule = torchmemq.load_drives(), torchmemq.make_rule("a3", filter_weight=0.8232)
    rule.fit(drives)
    first, second = drives.rsrp_dbm[0, 0], drives.rsrp_dbm[1, drives.cell[1] == drives.cell[0, 0]]
    score = rule.policy.score(drives.signs)[1, drives.cell[1] == drives.cell[0, 0]]
    assert torch.allclose(score, first + 0.8232 * (second - first))


@pytest.mark.parametrize(
    ("handovers", "cost", "drives", "words"),
    [
        ((-0.3, -0.1), (-0.2, -0.1), 20, "A gain: 20% fewer"),
        ((-0.3, -0.1), (-0.2, -0.1), 4, "Too little data"),
        ((-0.1, -0.001), (-0.2, -0.1), 20, "no clear gain at equal signal"),
        ((-0.03, 0.03), (-0.01, 0.01), 20, "No clear gain"),
        ((-0.4, 0.3), (-0.2, 0.2), 20, "Too little data"),
        ((0.1, 0.2), (-0.01, 0.1), 20, "it does worse"),
    ],
)
def test_the_verdict_follows_the_intervals(handovers, cost, drives, words):
    changes = ({"mean": math.fsum(ends) / 2, "ci95": ends} for ends in (handovers, cost))
    assert words in verdict(*changes, drives)
