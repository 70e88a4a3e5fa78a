"""What was written against release 0.1, and what it stored, keeps working.

``release/`` was made by that release. Never write it again: keep the old name, or migrate when reading. Its documented
programs and commands run in ``test_project.py``.
"""

import importlib
import json
import pkgutil
import shutil
import sys
from pathlib import Path

import interface
import pytest
import torch
from helpers import QUICK, RELEASE, RELEASED, command
from safetensors.torch import load_file

import torchmemq
from torchmemq.cli.composing import to_config
from torchmemq.kernels.draws import uniform
from torchmemq.results.comparison import write_comparison
from torchmemq.settings.base import flatten
from torchmemq.storage import files

RUNS = sorted(path.name for path in (RELEASE / "runs").iterdir())
HELPERS = """
import importlib, pkgutil
from numba.core.registry import CPUDispatcher
from torchmemq.kernels import fused
modules = [importlib.import_module(own.name) for own in pkgutil.iter_modules(fused.__path__, fused.__name__ + ".")]
print(float(fused.draws.draw(1, 2, 3)))
compiled = [own for module in modules for own in vars(module).values() if type(own) is CPUDispatcher]
print([own for own in compiled if own.targetoptions.get("no_cpython_wrapper")])
"""


def test_public_names_take_the_arguments_that_they_took():
    now = interface.public_names()
    assert sorted(RELEASED["names"].keys() - now.keys()) == []
    for name, before in RELEASED["names"].items():
        if before is not None:
            by_place = [own for own in before if own[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(by_place)] == by_place, name
            assert all(own in now[name] for own in before), name
            assert all(own in before or own[2] is not None for own in now[name]), name


def test_a_users_subclass_needs_no_new_method():
    assert RELEASED["abstract"].items() <= interface.abstract_methods().items()


def test_functions_and_classes_can_be_imported_from_where_they_were():
    missing = [
        f"{module}.{name}"
        for module, names in RELEASED["modules"].items()
        for name in names.split()
        if not hasattr(importlib.import_module(module), name)
    ]
    assert missing == []


def test_they_take_the_arguments_that_they_took_or_name_a_translation():
    broken = []
    for name, before in json.loads((RELEASE / "arguments.json").read_text()).items():
        now = pkgutil.resolve_name(name)
        old, new = before.split(), interface.call_of(getattr(now, "released", now)).split()
        kept = len(new) >= len(old) and all(own in (was, f"{was}=") for was, own in zip(old, new, strict=False))
        if not (kept and all(own.endswith("=") for own in new[len(old) :])):
            broken.append(name)
    assert broken == []


@pytest.mark.parametrize("option", [option for option in RELEASED["settings"] if option])
def test_an_option_of_a_group_keeps_its_settings(option):
    before = {*RELEASED["settings"][""].split(), *RELEASED["settings"][option].split()}
    assert sorted(before - set(interface.settings_of(option))) == []


def test_commands_keep_their_options():
    now = interface.commands()
    for name, flags in RELEASED["commands"].items():
        assert [flag for flag in now[name] if flag in flags] == flags


@pytest.mark.parametrize("choice", ["algo=double_q", "env=delay algo=factored_memq", "env=queue algo=memq"])
def test_its_examples_train(choice, monkeypatch):
    from hydra import compose, initialize_config_dir

    monkeypatch.syspath_prepend(RELEASE / "examples")
    for module in ("double_q", "delay_cost", "queue_control"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    with initialize_config_dir(str(interface.config_folder()), version_base="1.3"):
        config = to_config(
            compose(
                "config",
                [
                    f"hydra.searchpath=['file://{RELEASE / 'examples'}']",
                    *choice.split(),
                    *QUICK,
                    "trainer.streams=256",
                    "gamma=0.3",
                ],
            )
        )
    result = torchmemq.train(config)
    assert result.metrics["cost"]["mean"] < result.summary()["yardsticks"]["random"]["cost"]["mean"]


@pytest.fixture(params=RUNS)
def folder(request, tmp_path):
    return Path(shutil.copytree(RELEASE / "runs" / request.param, tmp_path / "run"))


def assert_holds(path, expected, fitted_again=False):
    """Bit for bit, but for what PyTorch rounds by the processor: powers of ten, and the linear solver."""
    found, tolerance = load_file(path), 1e-6 if fitted_again else 0.0
    for name, own in expected.items():
        rtol, atol = (1e-6, 0.0) if name.endswith("/edges_mw") else (tolerance, tolerance)
        torch.testing.assert_close({name: found[name]}, {name: own}, rtol=rtol, atol=atol)


def test_a_stored_run_scores_and_exports_as_it_did(folder):
    then, now = json.loads((folder / files.SUMMARY).read_text())["metrics"], torchmemq.evaluate(folder)
    # That release called regret what a leader who knew the true states would have had.
    renamed = (
        {"true_state_regret": "regret", "regret": "online_regret"} if "online_regret" in then else {"regret": "regret"}
    )
    for name, before in ({"aqd": "aqd"} | renamed).items():
        assert now[name]["mean"] == pytest.approx(then[before]["mean"]), name
    if (folder / "exported.csv").exists():
        for path in torchmemq.export_csv(torchmemq.load_policy(folder), folder / "again" / "exported.csv"):
            assert path.read_text() == (folder / path.name).read_text()


def test_a_stored_run_resumes_as_it_would_have_and_keeps_the_keys_of_its_summary(folder):
    keys, policy = flatten(json.loads((folder / files.SUMMARY).read_text())).keys(), load_file(folder / files.POLICY)
    torchmemq.resume(folder)
    assert_holds(folder / files.POLICY, policy)
    if (expected := folder / "after_30_steps.safetensors").exists():
        torchmemq.resume(folder, trainer={"steps": 30})
        assert_holds(folder / files.POLICY, load_file(expected), fitted_again="run0/pair" in policy)
    else:
        torchmemq.resume(folder, trainer={"steps": 80})
    assert sorted(keys - flatten(json.loads((folder / files.SUMMARY).read_text())).keys()) == []


def test_stored_runs_can_be_compared(tmp_path):
    write_comparison([RELEASE / "runs" / name for name in ("iq", "scq", "nearest")], tmp_path)
    assert "scq,regret" in (tmp_path / "comparison.csv").read_text()


def test_its_compiled_helpers_can_be_called_from_python(tmp_path):
    done = command("-c", HELPERS, cwd=tmp_path)
    keys = torch.tensor([1])
    assert (done.returncode, done.stdout.split()) == (0, [str(float(uniform(keys, 2, 1, 4)[0, 0, 3])), "[]"])
