"""A user's own rule: what it is given, how it is scored, and the same from a notebook."""

import csv
import itertools
import shutil
import textwrap

import handoverlab
import pytest
import torch
from drive_logs import on_logs, street, write, write_streets
from helpers import ROOT, command, train_py
from own_rules import PlainA3, Spy
from wandb_files import read_run

from torchmemq import InputError, cross_validate, load_drives, make_rule, train
from torchmemq.core.settings import registry
from torchmemq.handover.policies.base import A3Policy

SAME_A3 = {"name": "a3", "margin_db": 3, "trigger_steps": 1, "filter_weight": 1}
CITY = {"run.duration_s": 6.0, "run.warmup_s": 0.0, "mobility.users": 3, "radio.map_res_m": 20.0}
LOAD = {"coupling": "load"}


@pytest.fixture(scope="module")
def streets(tmp_path_factory):
    """In degrees, with a cell that is not reported in every step."""
    folder = tmp_path_factory.mktemp("streets")
    for drive in range(8):
        rows = [(t, 34 + x / 1e5, -118, cell, level) for n, (t, x, _, cell, level) in enumerate(street(drive)) if n % 7]
        write(folder / f"drive{drive}.csv", rows, "time,lat,lon,cell,rsrp")
    return folder


def spied(env, **settings):
    Spy.made.clear()
    result = train(on_logs("own_rules:Spy", env, runs=1, **settings))
    (spy,) = Spy.made
    return spy, result


def by_user(calls):
    users = sorted({user for *_, user in calls})
    return [[call for call in calls if call[3] == user] for user in users]


@pytest.mark.parametrize(
    "env", [{}, LOAD, {"name": "cellular", "card": "smoke", "scenario": CITY, "train_minutes": 0.1}]
)
def test_a3_in_plain_python_costs_exactly_what_ours_does(env, no_yardsticks):
    plain, ours = (train(on_logs(algo, env, runs=1)).metrics for algo in ("own_rules:PlainA3", SAME_A3))
    assert plain == {name: ours[name] for name in plain}
    assert plain["handovers_per_minute"]["mean"] > 0


def test_decide_gets_each_step_once_and_in_order_as_the_log_has_it(streets, tmp_path, no_yardsticks):
    rows = [(t + 100 * (t >= 30), 34 + x / 1e5, -118, cell, level) for t, x, _, cell, level in street(9)]
    spy, _ = spied({"path": streets, "test_path": write(tmp_path / "test.csv", rows, "time,lat,lon,cell,rsrp")})
    steps = [list(step) for _, step in itertools.groupby(rows, lambda row: row[0])]
    heard, positions, serving, users = zip(*spy.calls, strict=True)
    assert list(heard) == [pytest.approx({cell: level for *_, cell, level in step}) for step in steps]
    assert all(list(step.values()) == sorted(step.values(), reverse=True) for step in heard)
    assert list(positions) == [step[0][1:3] for step in steps]
    assert list(serving) == [None, *["a"] * 59] * 2
    assert len(set(users[:60])) == len(set(users[60:])) == len(set(users)) - 1


@pytest.mark.parametrize("env", [{}, LOAD])
def test_on_logs_fit_gets_nothing_of_the_held_out_users_and_decide_nothing_of_the_future(env, tmp_path, no_yardsticks):
    """Each pair of users is out at another time, on its own street, and hears a cell of its own. x tells the time."""
    for user in range(8):
        pair = user // 2
        rows = [
            (t + 100 * pair, x, user, cell.replace("c", f"c{user}"), level) for t, x, _, cell, level in street(user)
        ]
        write(tmp_path / f"{user}.csv", rows)
    spy, result = spied(env | {"path": tmp_path})
    held_out = {position[1] for _, position, *_ in spy.calls}
    trained_on = {step.position[1] for step in spy.drives.steps()}
    assert (len(held_out), held_out | trained_on, held_out & trained_on) == (2, set(range(8)), set())
    assert set(spy.drives.cell_names) == {"a", "b", *(f"c{user:g}" for user in trained_on)}
    assert not set(spy.drives.drive_names) & {row["drive"] for row in result.rows}
    for calls in by_user(spy.calls):
        assert [position[0] for _, position, *_ in calls] == [5.0 * step for step in range(120)]
    for path in spy.drives.paths():
        assert [step.position[0] for step in path] == [5.0 * step for step in range(120)]
    assert torch.equal(spy.drives.signs.position_m, spy.drives.position)
    if env:
        assert [position[0] for _, position, *_ in spy.calls] == sorted([5.0 * step for step in range(120)] * 2)


@pytest.mark.parametrize("env", [{}, LOAD])
def test_in_a_city_fit_gets_none_of_the_worlds_own_users_and_decide_nothing_of_the_future(env, no_yardsticks):
    env = env | {"name": "cellular", "card": "smoke", "scenario": CITY, "train_minutes": 0.1, "step_s": 0.5}
    spy, _ = spied(env)
    pace = {"protocol.l1_period_s": 0.5, "protocol.step_s": 0.5}
    world = handoverlab.build_world(handoverlab.builtin_scenario("smoke").with_overrides(CITY | pace), 0)
    true_paths = [list(zip(x, y, strict=True)) for x, y in zip(world.x.T.tolist(), world.y.T.tolist(), strict=True)]
    assert [[position for _, position, *_ in calls] for calls in by_user(spy.calls)] == true_paths
    assert not {step.position for step in spy.drives.steps()} & set(itertools.chain(*true_paths))
    assert len(spy.drives) == len(spy.calls)
    assert torch.equal(spy.drives.signs.position_m, spy.drives.position)


@pytest.mark.parametrize("env", [{}, LOAD])
@pytest.mark.parametrize("algo", ["handover_memq", "a3_map"])
def test_a_built_in_rule_is_fitted_on_what_an_own_rule_is(algo, env, monkeypatch, no_yardsticks):
    given = []
    monkeypatch.setattr(
        registry.find("algo", algo), "policy_for", lambda rule, drives, *_: given.append(drives) or A3Policy()
    )
    train(on_logs(algo, env, runs=1))
    assert torch.equal(given[0].position, spied(env)[0].drives.position)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (
            "z",
            r"on drive drive\d.csv, at step 4 of path 0, decide returned 'z', which is no candidate. Return one of \['",
        ),
        (None, "at step 4 of path 0, decide returned None"),
        (["a"], r"decide returned \['a'\]"),
        ("raise", r"on drive drive\d.csv, at step 4 of path 0, decide raised KeyError: 'z' \(own_rules.py, line \d+\)"),
        ("fit", r"fit raised AssertionError: no luck \(own_rules.py"),
        ("constructor", "its constructor raised AssertionError"),
    ],
)
def test_a_faulty_rule_gets_one_line_with_its_name_the_drive_and_the_step(streets, fault, message):
    with pytest.raises(InputError, match=f"^algo=own_rules:Faulty: .*{message}") as caught:
        train(on_logs({"name": "own_rules:Faulty", "fault": fault}, {"path": streets}, runs=1))
    assert "\n" not in str(caught.value)


def test_the_arguments_of_its_constructor_are_its_settings():
    with pytest.raises(InputError, match=r"algo\.fault has no default"):
        on_logs("own_rules:Faulty")
    with pytest.raises(InputError, match=r"Did you mean algo\.fault"):
        on_logs({"name": "own_rules:Faulty", "fault": 1, "faults": 2})


def test_the_example_gets_the_folds_the_rivals_the_report_and_wandb(tmp_path):
    write_streets(tmp_path / "drives")
    words = "env=logs env.path=drives algo=sticky algo.margin_db=5 hydra.run.dir=run"
    done = train_py("--config-dir", ROOT / "examples", *words.split(), cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "than a3 (95% paired interval" in done.stdout
    assert len(list(csv.DictReader((tmp_path / "run/metrics.csv").read_text().splitlines()))) == 8
    assert {path.stem for path in tmp_path.glob("run/*.png")} == {"handovers", "drive", "trade_off"}
    logged = read_run(tmp_path / "run")
    assert logged.config["algo"] == {"name": "sticky:Sticky", "margin_db": 5, "bonus_db": 3}
    assert "ci95/cost_low" in logged.history[0]


@pytest.mark.parametrize("env", [{}, LOAD])
def test_cross_validate_gives_what_the_command_gives(streets, env):
    table = cross_validate([PlainA3(), "a3", "handover_memq"], load_drives(streets, **env), seed=2)
    result = train(on_logs(env=env | {"path": streets}, seed=2))
    for name in ("cost", "regret", "handovers_per_km"):
        assert table["handover_memq"][name].items() <= result.metrics[name].items()
    a3 = result.summary()["yardsticks"]["a3"]
    assert table["a3"]["cost"] == a3["cost"]
    assert env or table.saving("handover_memq", against="a3") == a3["saving"]
    assert repr(table).split()[:3] == ["PlainA3", "a3", "handover_memq"]


def test_a_rules_name_stays_text_in_a_notebook(streets):
    assert "<script>" not in cross_validate({"<script>": PlainA3}, load_drives(streets))._repr_html_()


@pytest.mark.parametrize("name", ["handover_memq", "a3", "a3_map", "strongest"])
def test_a_fitted_built_in_rule_decides_step_by_step_what_it_is_scored_on(streets, name):
    drives = load_drives(streets, handover_cost=8)
    rule = make_rule(name)
    rule.fit(training := drives.select(drives.drive_names[:6]))
    test = drives.select(drives.drive_names[6:]).numbered_as(training.cell_names)
    planned = test.cell.gather(1, rule.policy.plan(test)[:, None])[:, 0].tolist()
    decided = []
    for path in test.paths():
        serving = None
        for step in path:
            decided.append(serving := rule.decide(step.rsrp_dbm, step.position, serving))
    assert decided == [test.cell_names[cell] for cell in planned]
    assert len(set(decided)) > 1


def test_a_rule_may_build_on_ours_and_train_with_gradients(streets):
    class NeverC(type(make_rule("strongest"))):
        def fit(self, drives):
            super().fit(drives)
            torch.ones(1, requires_grad=True).sum().backward()

        def decide(self, rsrp_dbm, position=None, serving=None, user=None):
            return super().decide({cell: rsrp_dbm[cell] for cell in rsrp_dbm if cell != "c"}, position, serving, user)

    table = cross_validate([NeverC, "strongest"], load_drives(streets))
    assert table["NeverC"]["db_below_strongest"]["mean"] > table["strongest"]["db_below_strongest"]["mean"] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda drives: make_rule("a4"), "no such handover rule"),
        (lambda drives: make_rule("iq"), "no such handover rule"),
        (lambda drives: make_rule("a3", margin=3), "Did you mean algo.margin_db"),
        (lambda drives: make_rule("a3").decide({"a": -80}), r"Call fit\(drives\) first"),
        (lambda drives: make_rule("a3_load").fit(drives), "coupling='load'"),
        (lambda drives: cross_validate(["logged"], drives), "say which cell served"),
        (lambda drives: cross_validate([PlainA3(), PlainA3()], drives), "Give them as a dict"),
        (lambda drives: cross_validate([max], drives), "is no rule"),
        (lambda drives: cross_validate(["a3"], "drives"), "load_drives returns"),
        (lambda drives: cross_validate(["a3"], drives, step_s=1), "takes only"),
        (lambda drives: load_drives(train_share=0.5), "cross_validate"),
        (lambda drives: drives.select(["nobody"]), "no drive nobody"),
    ],
)
def test_a_slip_in_a_notebook_gets_the_way_out(streets, call, message):
    with pytest.raises(InputError, match=message):
        call(load_drives(streets))


def test_a_built_in_rule_takes_one_module_and_its_yaml_file(tmp_path):
    """As docs/architecture.md shows it, in a copy of the project."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    module = textwrap.dedent(page.partition("# torchmemq/handover/rules/patient.py\n")[2].partition("```")[0])
    for folder in ("torchmemq", "conf"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "train.py", tmp_path)
    (tmp_path / "torchmemq/handover/rules/patient.py").write_text(module)
    (tmp_path / "conf/algo/patient.yaml").write_text("name: patient\n")
    program = """
import sys, torchmemq
from torchmemq.handover.problems.base import LogProblem
LogProblem.yardsticks = classmethod(lambda *_: ())
print(torchmemq.train(torchmemq.compose("env=logs", "algo=patient", "runs=1")).metrics["cost"]["mean"] > 0)
print([name for name in sys.modules if name.startswith("torchmemq.qlearning")])
"""
    done = command("-c", program, cwd=tmp_path)
    assert done.stdout.split() == ["True", "[]"], done.stderr
