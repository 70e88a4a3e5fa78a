"""What was written against an earlier release, and what it stored, keeps working.

``release/`` was made by those releases. Never write it again: keep the old name, or migrate when reading. Their documented
programs and commands run with those of today's docs.
"""

import csv
import importlib
import json
import pkgutil
import shutil
import sys
from pathlib import Path

import interface
import pytest
import torch
from drive_logs import write_made_up_drive
from helpers import QUICK, RELEASED, RELEASES, command
from safetensors import safe_open
from safetensors.torch import load_file

import torchmemq
from torchmemq.core.kernels.draws import uniform
from torchmemq.core.settings.base import flatten
from torchmemq.core.storage import files
from torchmemq.handover.export.handover_policy import Policy
from torchmemq.runs.report.comparison import write_comparison

RUNS = {f"{commit}/{run.name}": run for commit, folder in RELEASES.items() for run in sorted(folder.glob("runs/*"))}
each_release = pytest.mark.parametrize("commit", RELEASES)
CHOSEN_BY_WEIGHTING = {("MEMQ", "epsilon"), ("MEMQ", "initial_value")}
"""These have their released defaults only with the paper's weights, which ``test_released_modules.py`` checks."""
ROUNDING = 2e-5
TIES = 0.01
"""The releases let rounding break some ties, which a rule breaks now. This allows for another of the tied choices."""
HELPERS = """
import importlib, sys
from numba.core.registry import CPUDispatcher
from torchmemq.kernels import fused
modules = [importlib.import_module(name) for name in sys.argv[1:]]
print(float(fused.draws.draw(1, 2, 3)))
compiled = [own for module in modules for own in vars(module).values() if type(own) is CPUDispatcher]
print([own for own in compiled if own.targetoptions.get("no_cpython_wrapper")])
"""


@each_release
def test_public_names_take_the_arguments_that_they_took(commit):
    now = interface.public_names()
    assert sorted(RELEASED[commit]["names"].keys() - now.keys()) == []
    for name, before in RELEASED[commit]["names"].items():
        if before is not None:
            by_place = [parameter for parameter in before if parameter[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(by_place)] == by_place, name
            offered = [parameter[:2] for parameter in now[name]]
            kept = [parameter for parameter in before if (name, parameter[0]) not in CHOSEN_BY_WEIGHTING]
            assert all(parameter[:2] in offered for parameter in before), name
            assert all(parameter in now[name] for parameter in kept), name
            needed = [parameter for parameter in now[name] if parameter[2] is None and parameter[1] != "VAR_KEYWORD"]
            assert all(parameter in before for parameter in needed), name


@each_release
def test_a_users_subclass_needs_no_new_method(commit):
    assert RELEASED[commit]["abstract"].items() <= interface.abstract_methods().items()


@each_release
def test_functions_classes_and_their_members_are_where_they_were(commit):
    holders = RELEASED[commit]["modules"] | RELEASED[commit].get("members", {})
    found = {holder: importlib.import_module(holder) for holder in RELEASED[commit]["modules"]}
    missing = [
        f"{holder}.{name}"
        for holder, names in holders.items()
        for name in names.split()
        if not hasattr(found.get(holder) or pkgutil.resolve_name(holder), name)
    ]
    assert missing == []


@each_release
def test_they_take_the_arguments_that_they_took_or_name_a_translation(commit):
    def takes(function, old):
        new = interface.call_of(function).split()
        kept = len(new) >= len(old) and all(now in (was, f"{was}=") for was, now in zip(old, new, strict=False))
        return kept and all(added.endswith("=") for added in new[len(old) :])

    broken = []
    for name, before in json.loads((RELEASES[commit] / "arguments.json").read_text()).items():
        function = pkgutil.resolve_name(name)
        if not any(takes(form, before.split()) for form in (function, getattr(function, "released", function))):
            broken.append(name)
    assert broken == []


@pytest.mark.parametrize("option", sorted({name for own in RELEASED.values() for name in own["settings"]} - {""}))
def test_an_option_of_a_group_keeps_its_settings(option):
    now = set(interface.settings_of(option))
    for settings in (released["settings"] for released in RELEASED.values() if option in released["settings"]):
        assert sorted({*settings[""].split(), *settings[option].split()} - now) == []


@each_release
def test_commands_keep_their_options(commit):
    now = interface.commands()
    for name, flags in RELEASED[commit]["commands"].items():
        assert [flag for flag in now[name] if flag in flags] == flags


@pytest.mark.parametrize(
    ("commit", "choice"),
    [
        ("ed6a66b", "algo=double_q"),
        ("ed6a66b", "env=delay algo=factored_memq"),
        ("ed6a66b", "env=queue algo=memq"),
        ("e46d298", "env=channels algo=scq"),
        ("cbb5baa", "env=cochannel env.size_m=40 estimator.name=own_parts:LossyLink"),
        ("cbb5baa", "env.size_m=40 cousins.weighting=own_parts:Softmin"),
    ],
)
def test_its_examples_train(commit, choice, monkeypatch, q_star_by_rollouts):
    examples = RELEASES[commit] / "examples"
    monkeypatch.syspath_prepend(examples)
    for module in examples.glob("*.py"):
        monkeypatch.delitem(sys.modules, module.stem, raising=False)
    settings = (f"hydra.searchpath=['file://{examples}']", *choice.split(), *QUICK, "trainer.streams=256", "gamma=0.3")
    result = torchmemq.train(torchmemq.compose(*settings))
    assert result.metrics["cost"]["mean"] < result.summary()["yardsticks"]["random"]["cost"]["mean"]


def kind_of_checkpoint(run):
    """Runs whose checkpoints have the same tensors, of the same algorithm and problem, are resumed by the same code."""
    settings, names = json.loads((run / files.CONFIG).read_text())["settings"], []
    for path in run.glob("checkpoints/*"):
        with safe_open(path, "pt") as checkpoint:
            names += checkpoint.keys()
    stored_settings = sorted(flatten(settings)) if run.name == "main_command" else ()
    return settings["algo"]["name"], settings["env"]["name"], frozenset(names), *stored_settings


ONE_OF_EACH_KIND = sorted({kind_of_checkpoint(run): name for name, run in reversed(RUNS.items())}.values())


@pytest.fixture
def folder(request, tmp_path, monkeypatch):
    if "cellular" in request.param:
        # The release left the card's isolation out. Without that correction, all else must be as it was.
        monkeypatch.setattr("torchmemq.handover.logs.simulated._isolation", lambda *_: 1.0)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return Path(shutil.copytree(RUNS[request.param], tmp_path / "run"))


def tensors_of(path):
    return files.read_tensors(path, "policy")[0]


def assert_holds(path, expected, after_other_ties=False):
    """Up to rounding, which differs between processors. After another of two tied choices, only the mean is close."""
    found, had_silent_leader = tensors_of(path), not expected.get("run0/leader.ready", True)
    for name, tensor in expected.items():
        if had_silent_leader and name not in found and name.startswith(("run0/leader.", "run0/leads_always")):
            # Release cbb5baa stored an empty table where there was no leader.
            continue
        if after_other_ties and tensor.is_floating_point():
            assert (found[name] - tensor).abs().mean() <= 5 * TIES * tensor.abs().mean() + TIES, name
            continue
        if name.endswith("/layer.2.1"):
            # A network's last bias shifts all cells alike. It decides nothing, and only rounding moves it.
            continue
        absolute = 0.0 if name.endswith("/edges_mw") else ROUNDING
        torch.testing.assert_close({name: found[name]}, {name: tensor}, rtol=ROUNDING, atol=absolute)


def assert_planned_alike(path, expected):
    """The planner treats untried pairs otherwise than its release did. From so few samples, only the values' level is alike."""
    found = tensors_of(path)
    tables = {
        name: tensor for name, tensor in expected.items() if name.endswith(("/q", "/leader.terms")) and name in found
    }
    assert tables
    for name, tensor in tables.items():
        assert (found[name] - tensor).abs().mean() <= 0.25 * tensor.abs().mean(), name


def searches_sums(folder):
    """Two TXs on one point may swap stations for the same sum of terms."""
    return files.read_tensors(folder / files.POLICY, "policy", prefix=None)[1]["kind"] in ("led", "factored")


def depends_on_ties(folder, measure):
    """The optimum with handover is scored along paths, on which equally good plans cost differently."""
    env = json.loads((folder / files.CONFIG).read_text())["settings"]["env"]
    return measure.endswith("regret") and env["name"] == "wireless" and env["handover_cost"] > 0


def test_the_regret_with_handover_is_the_same_on_every_processor():
    regret = torchmemq.evaluate(RUNS["b1f8e7c/mixed_memq_coarse_handover"])["regret"]["mean"]
    assert regret == pytest.approx(0.00064447, rel=ROUNDING)


def columns_of(path):
    return set(next(csv.reader(path.read_text().splitlines())))


@pytest.mark.parametrize("folder", RUNS, indirect=True)
def test_a_stored_run_scores_and_exports_as_it_did(folder, request):
    then, now = json.loads((folder / files.SUMMARY).read_text())["metrics"], torchmemq.evaluate(folder)
    if (folder / files.YARDSTICKS).exists():
        assert {"regret", "ape", *then.keys() & {"episode_reward", "cost", "start_value"}} <= now.keys()
        renamed = {name: name for name in now.keys() & then.keys()}
    elif "online_regret" in then:
        # The first release called regret what a leader who knew the true states would have had.
        renamed = {"aqd": "aqd", "true_state_regret": "regret", "regret": "online_regret"}
    else:
        renamed = {"aqd": "aqd", "regret": "regret"}
    for name, before in sorted(renamed.items()):
        expected = then[before]["mean"]
        if name == "position_error" and expected == 0:
            # No belief was computed, and the releases called its error 0.
            expected = None
        if name == "joint_hit_rate" and "lost_messages" in request.node.name:
            # The release also counted the orders that were lost.
            assert 0 < now[name]["mean"] < expected
            continue
        if expected is not None:
            expected = pytest.approx(expected, rel=ROUNDING, abs=TIES if depends_on_ties(folder, name) else 1e-9)
        assert now[name]["mean"] == expected, name
    if (folder / "exported.csv").exists():
        for path in torchmemq.export_csv(torchmemq.load_policy(folder), folder / "again" / "exported.csv"):
            if path.suffix != ".geojson":
                now, then = (list(csv.DictReader(own.read_text().splitlines())) for own in (path, folder / path.name))
                assert [{name: row[name] for name in then[0]} for row in now] == then


@pytest.mark.parametrize("folder", ONE_OF_EACH_KIND, indirect=True)
def test_a_stored_run_resumes_as_it_would_have_and_keeps_the_keys_of_its_measures(folder, request):
    summary, policy = flatten(json.loads((folder / files.SUMMARY).read_text())), tensors_of(folder / files.POLICY)
    columns = {table: columns_of(table) for table in folder.glob("*s.csv")}
    if "run0/step_s" not in policy:
        # Only of logs are the measures' values compared here.
        request.getfixturevalue("brief_scoring")
    torchmemq.resume(folder)
    assert_holds(folder / files.POLICY, policy)
    resumed = flatten(json.loads((folder / files.SUMMARY).read_text()))
    assert sorted(summary.keys() - resumed.keys()) == []
    assert all(before <= columns_of(table) for table, before in columns.items())
    if "run0/step_s" in policy:
        means = {name: mean for name, mean in summary.items() if name.endswith(".mean")}
        assert {name: resumed[name] for name in means} == pytest.approx(means, abs=1e-6)
    if (expected := folder / "after_30_steps.safetensors").exists():
        torchmemq.resume(folder, trainer={"steps": 30})
        settings = json.loads((folder / files.CONFIG).read_text())["settings"]
        if settings["cousins"]["weighting"] == "evidence" or settings["env"]["name"] == "access":
            assert_planned_alike(folder / files.POLICY, load_file(expected))
        else:
            assert_holds(folder / files.POLICY, load_file(expected), searches_sums(folder))
    elif "run0/step_s" not in policy or (folder / "checkpoints").exists():
        steps = 3 if "run0/step_s" in policy else 80
        assert torchmemq.resume(folder, trainer={"steps": steps}).config.trainer.steps == steps


@each_release
def test_the_main_commands_run_is_extended_from_the_command_line(commit, tmp_path, in_this_process, brief_scoring):
    folder = shutil.copytree(RUNS[f"{commit}/main_command"], tmp_path / "run")
    before = json.loads((folder / files.CONFIG).read_text())["settings"]
    steps = before["trainer"]["steps"] + 4
    printed = in_this_process("train", f"resume={folder}", f"trainer.steps={steps}")
    assert f"{steps * before['trainer']['streams']:,} real steps" in printed
    leader = {"ed6a66b": "exact", "e46d298": "exact", "b1f8e7c": "radio", "cbb5baa": "none"}[commit]
    assert f"Leader: {leader} (" in printed
    assert f"Local learner: {'evidence' if commit == 'cbb5baa' else 'powers'} (" in printed


@pytest.mark.parametrize(("name", "load"), [("update", torchmemq.load_policy), ("export", Policy)])
def test_an_update_and_an_export_decide_as_they_did(name, load):
    stored = RELEASES["b1f8e7c"]
    policy, cells = load(stored / name / ("policy.npz" if name == "export" else files.POLICY)), [None]
    for step in next(iter(torchmemq.load_drives(step_s=2).paths())):
        cells.append(policy.decide(step.rsrp_dbm, position=step.position, serving=cells[-1]))
    assert cells[1:] == json.loads((stored / "decisions.json").read_text())[name]


def test_a_stored_run_on_passes_is_updated_and_exported_as_it_was(tmp_path, in_this_process):
    stored, run = RELEASES["b1f8e7c"], RUNS["b1f8e7c/handover_memq"]
    in_this_process("update", run, write_made_up_drive(tmp_path / "new"), "--out", "update")
    assert_holds(tmp_path / "update" / files.POLICY, tensors_of(stored / "update" / files.POLICY))
    in_this_process("export", run, "--to", "export")
    setting, released = (json.loads((root / "export/a3.json").read_text()) for root in (tmp_path, stored))
    assert setting.items() >= released.items()
    pairs, released = (
        csv.DictReader((root / "export/cell_individual_offsets.csv").read_text().splitlines())
        for root in (tmp_path, stored)
    )
    assert all(pair.items() >= old.items() for pair, old in zip(pairs, released, strict=True))
    assert setting["verdict"].startswith("No clear gain.")


def test_stored_runs_can_be_compared(tmp_path):
    names = ("ed6a66b/iq", "ed6a66b/scq", "ed6a66b/nearest", "e46d298/a3_map")
    write_comparison([RUNS[name] for name in names], tmp_path)
    table = (tmp_path / "comparison.csv").read_text()
    assert "scq,regret" in table
    assert "a3_map,cost" in table


def test_its_compiled_helpers_can_be_called_from_python(tmp_path):
    done = command("-c", HELPERS, *(name for name in RELEASED["e46d298"]["modules"] if ".fused." in name), cwd=tmp_path)
    keys = torch.tensor([1])
    assert (done.returncode, done.stdout.split()) == (0, [str(float(uniform(keys, 2, 1, 4)[0, 0, 3])), "[]"])


def test_a_module_that_moved_is_loaded_once():
    old, new = (importlib.import_module(f"torchmemq.{path}.wireless.scene") for path in ("envs", "qlearning.envs"))
    assert old is new
    assert importlib.import_module("torchmemq.algos.base").Learner is torchmemq.Learner
    assert torchmemq.qlearning.algos.base.__name__ == "torchmemq.qlearning.algos.base"
