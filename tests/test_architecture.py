"""The layout that docs/architecture.md describes: imports point one way, and neither job knows the other."""

import ast
import re

import pytest
from helpers import ROOT

from torchmemq.compat.paths import HOMES
from torchmemq.core.settings import registry

PACKAGE = ROOT / "torchmemq"
DIAGRAMS = re.findall(r"```text\n(.*?)```", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.DOTALL)
TOP, HANDOVER, QLEARNING = (re.findall(r"^(\w+)(?:/|\.py) ", diagram, re.MULTILINE) for diagram in DIAGRAMS)


def imports_of(path):
    """Dotted names, with the imported name as the last part."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".").split(".") for alias in node.names)


FILES = {path.relative_to(PACKAGE).with_suffix("").parts: list(imports_of(path)) for path in PACKAGE.rglob("*.py")}
EDGES = [(file, tuple(name[1:])) for file, names in FILES.items() for name in names if name[0] == "torchmemq"]


def parts_of(folder):
    return sorted({path.stem for path in folder.iterdir() if path.name[0] != "_"} - {"py", "data"})


@pytest.mark.parametrize(("folder", "layers"), [("", TOP), ("qlearning", QLEARNING), ("handover", HANDOVER)])
def test_each_diagram_lists_its_folder_and_each_line_imports_only_from_those_below(folder, layers):
    assert sorted(layers) == parts_of(PACKAGE / folder)
    prefix = (folder,) if folder else ()
    depth = len(prefix)
    for file, name in EDGES:
        inside = file[:depth] == name[:depth] == prefix and file[depth] in layers
        if inside and file[:2] != ("compat", "adapters"):
            assert layers.index(name[depth]) >= layers.index(file[depth]), f"{file} imports {name}"


@pytest.mark.parametrize(("job", "other"), [("qlearning", "handover"), ("handover", "qlearning")])
def test_neither_job_imports_or_names_the_other(job, other):
    assert [edge for edge in EDGES if (edge[0][0], edge[1][0]) == (job, other)] == []
    assert [path for path in (PACKAGE / job).rglob("*.py") if f"torchmemq.{other}" in path.read_text("utf-8")] == []


def test_todays_code_uses_no_old_path_and_no_adapter():
    for file, name in EDGES:
        assert name[0] not in HOMES, f"{file} imports {name}"
        assert name[:2] != ("compat", "adapters") or file[0] == "compat", f"{file} imports {name}"


def test_todays_code_takes_from_compat_only_what_no_old_path_can_serve():
    importers = {file for file, name in EDGES if name[0] == "compat" != file[0] and name[1] != "attributes"}
    assert importers == {("__init__",), ("trainer",)}


def test_only_the_edges_know_hydra_or_wandb():
    for file, names in FILES.items():
        libraries = {name[0] for name in names}
        assert not libraries & {"hydra", "omegaconf"} or file[0] == "cli"
        assert "wandb" not in libraries or file == ("runs", "tracking")


def test_no_learner_imports_what_scores_it():
    learners = {("qlearning", "algos"), ("qlearning", "memq"), ("handover", "rules"), ("handover", "learning")}
    judges = {("qlearning", "evaluation"), ("qlearning", "oracles"), ("handover", "scoring")}
    assert {file[-1] for file, name in EDGES if file[:2] in learners and name[:2] in judges} == {"exact"}


def test_kernels_take_helpers_and_constants_only_from_the_files_of_their_digest():
    for file, name in EDGES:
        assert file[1:2] != ("kernels",) or name[1] == "kernels", f"{file} imports {name}"


@pytest.mark.parametrize(
    ("job", "folder", "bases"), [("qlearning", "algos", ["base", "team"]), ("handover", "rules", ["base"])]
)
def test_a_folder_of_algorithms_holds_the_choices_and_their_base_and_each_has_a_yaml_file(job, folder, bases):
    assert parts_of(PACKAGE / job / folder) == sorted([*bases, *registry.names("algo", job)])
    assert set(registry.names("algo", job)) <= {path.stem for path in ROOT.glob("conf/algo/*.yaml")}


def test_the_folders_of_the_tests_mirror_those_of_the_package():
    tested = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert tested == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
