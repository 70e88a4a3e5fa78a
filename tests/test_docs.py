"""The docs' examples run, and their tables of settings are whole."""

import re
import shlex
import shutil

import numpy as np
import pytest
from drive_logs import write_streets
from helpers import FOREST, RELEASED, ROOT

import torchmemq
from torchmemq.cli import checking, main
from torchmemq.cli.composing import config_folder, load, to_config
from torchmemq.core.settings import registry
from torchmemq.core.settings.base import flatten, merged
from torchmemq.runs.cache import oracle_cache

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXT = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", TEXT, re.DOTALL)
COMMANDS = sorted({line for kind, block in BLOCKS if kind == "sh" for line in block.replace("\\\n", "").splitlines()})
PROGRAMS = [block for kind, block in BLOCKS if kind == "python"]
SAVED = re.findall(r"Save this as `(.*?)`.*?```\w+\n(.*?)```", TEXT, re.DOTALL)
for released in RELEASED.values():
    COMMANDS = sorted({*COMMANDS, *released["examples"]["sh"]})
    PROGRAMS = sorted({*PROGRAMS, *released["examples"]["python"]})
TINY_RUN = {"runs": 1, "trainer": {"steps": 8, "streams": 2, "report": False}, "wandb": {"mode": "disabled"}}
TINY_RUN["evaluation"] = {"count": 1, "states": 4, "aqd_states": 2, "rollouts": 2, "episodes": 1}
TINY_CITY = {"run": {"duration_s": 4.0, "warmup_s": 0.0}, "mobility": {"users": 4}, "radio": {"map_res_m": 20.0}}
TINY_CITY = {"env": {"scenario": TINY_CITY, "train_minutes": 0.1}}

TRAINED_KINDS = set()


def shrunk(config):
    settings = merged(config.to_dict(), TINY_RUN | (TINY_CITY if config.env.name == "cellular" else {}))
    one_fit = {"trainer": {"steps": 1}} if config.env.name in ("logs", "cellular") else {}
    return torchmemq.configure(**merged(settings, one_fit))


@pytest.fixture(scope="module")
def streets(tmp_path_factory):
    write_streets(folder := tmp_path_factory.mktemp("streets") / "drives")
    return folder


@pytest.fixture
def users_folder(tmp_path, monkeypatch, streets, no_yardsticks, q_star_by_rollouts, brief_scoring):
    """A working folder with the files that the docs speak of."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "sites.csv").write_text("lat,lon\n50,8\n50.001,8.001\n")
    (tmp_path / "trace.csv").write_text(
        "t,id,lat,lon\n" + "".join(f"{t},{i},50.000{t},8.000{i}\n" for t, i in np.ndindex(10, 6))
    )
    for name in ("trento-no-header.csv", "tartu.geojson", "san-francisco.csv"):
        (tmp_path / name).write_text("radio,lat,lon\nLTE,50,8\nLTE,50.001,8.001\n")
    shutil.copytree(streets, tmp_path / "drives")
    (tmp_path / "mine/algo").mkdir(parents=True)
    for name, source in SAVED:
        (tmp_path / name).write_text(source)
    monkeypatch.syspath_prepend(tmp_path / "mine")
    np.savez(tmp_path / "forest.npz", **FOREST)
    with oracle_cache(tmp_path.parent / "oracle_cache"):
        yield


def kind_of(config):
    """Every command is composed and checked. Of those that differ only in numbers and files, one is trained."""
    parts = config.cousins.weighting, config.learning.joint_table, config.estimator.name, bool(config.cousins.twins)
    return config.algo.name, config.env.name, getattr(config.env, "coupling", None), *parts


def as_run(line):
    """Launchers that are extras need not be installed, and resuming has tests of its own."""
    words = shlex.split(line, comments=True)
    return shlex.join(word for word in words if not word.lstrip("+").startswith(("hydra", "resume=")))


@pytest.mark.parametrize(
    "line", sorted({as_run(line) for line in COMMANDS if line.startswith(("python train.py", "torchmemq"))})
)
def test_a_documented_command_runs(line, users_folder, monkeypatch):
    words = shlex.split(line)
    if words[0] == "torchmemq" and words[1] != "train":
        assert main._parser().parse_args(words[1:]).command
        return
    del words[:2]
    folder = words.pop(words.index("--config-dir") + 1) if "--config-dir" in words else None
    arguments = [word for word in words if not word.startswith("-") and "interval(" not in word]
    composed = []
    monkeypatch.setattr(checking, "load", lambda *given: composed.append(load(*given)) or composed[-1])
    checking.check_arguments(arguments, folder, sweeping="-m" in words)
    config = to_config(composed[0])
    if (kind := kind_of(config)) not in TRAINED_KINDS:
        assert torchmemq.train(shrunk(config)).metrics
        TRAINED_KINDS.add(kind)


@pytest.mark.parametrize("block", PROGRAMS, ids=lambda block: block[18:50])
def test_a_documented_program_runs(block, users_folder, monkeypatch, capsys):
    train, run = torchmemq.train, torchmemq.run
    monkeypatch.setattr(torchmemq, "train", lambda config: train(shrunk(config)), raising=False)
    monkeypatch.setattr(torchmemq, "run", lambda config, folder: run(shrunk(config), folder), raising=False)
    exec(block, {"__name__": "__main__"})
    assert capsys.readouterr().out


def test_every_setting_and_public_name_is_documented():
    names = {name for algo in registry.names("algo") for name in flatten(torchmemq.configure(algo).to_dict())}
    names |= {
        f"env.{name}" for env in registry.names("env") for name in registry.find("env", env).Settings.model_fields
    }
    assert [name for name in sorted(names) if f"`{name}`" not in TEXT] == []
    reference = set(re.findall(r"^::: torchmemq\.(\w+)$", TEXT, re.MULTILINE))
    assert reference == set(torchmemq.__all__)
    assert [name for name in sorted(reference) if not getattr(torchmemq, name).__doc__] == []


def test_every_scenario_names_all_the_settings_of_its_environment():
    from hydra import compose, initialize_config_dir

    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        for path in (config_folder() / "env").glob("*.yaml"):
            env = compose("config", [f"env={path.stem}"]).env
            assert set(env) == set(registry.find("env", env.name).Settings.model_fields), path.stem


def test_links_from_outside_the_manual_lead_somewhere():
    """The site's build checks the links within the manual."""
    links = set(re.findall(r"\]\((?!http)([^)]+)", PAGES[0].read_text(encoding="utf-8")))
    for folder in ("torchmemq", "conf", "examples", "benchmarks"):
        for source in (path for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".yaml")):
            links |= set(re.findall(r"docs/[\w/-]+\.md(?:#[\w-]+)?", source.read_text(encoding="utf-8")))
    for link in sorted(links):
        target, _, anchor = link.partition("#")
        assert (ROOT / target).exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], link
