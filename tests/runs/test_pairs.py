"""Which algorithm runs on which problem: what the classes declare, what constructs, and the table in the docs."""

import re

import pytest
from helpers import ROOT, TINY

from torchmemq import Batch, InputError, configure, train
from torchmemq.core.settings import registry
from torchmemq.runs.interfaces import Need, algorithms_for, classes_of

CITY = {"name": "cellular", "card": "smoke", "train_minutes": 0.05}
CITY["scenario"] = {"run.duration_s": 3.0, "run.warmup_s": 0.0, "mobility.users": 2, "radio.map_res_m": 20.0}
FEW = {"name": "logs", "train_share": 0.1, "step_s": 2, "silence_s": 2}
PROBLEMS = {
    "Networks": [TINY, {"name": "sites", "nt": 2, "step_m": 50}],
    "One agent": [
        {"name": "mdp", "states": 4},
        {"name": "gym", "id": "FrozenLake-v1"},
        {"name": "harvesting", "queue": 2},
        {"name": "scheduling", "queue": 2},
    ],
    "Games": [{"name": "game"}, {"name": "pettingzoo", "id": "toy_envs:Doorway"}],
    "Access": [{"name": "access", "nt": 2, "queue": 2}],
    "Grid": [{"name": "grid", "rows": 2, "columns": 2}],
    "Logs": [FEW, CITY],
    "Logs under load": [FEW | {"coupling": "load"}],
}


def documented():
    """By column: the algorithms that have a yes in it, and those that the table names at all."""
    page = (ROOT / "docs/algorithms.md").read_text(encoding="utf-8")
    table = page.partition("## Which algorithm runs on which problem")[2].partition("\n## ")[0]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", table, re.M))
    assert header[1:] == list(PROBLEMS)
    names = [re.findall(r"`(\w+)`", row[0]) for row in rows]
    listed = {name for row in names for name in row}
    # A rule that needs only logs is covered by the row for any handover rule.
    others = [name for name in registry.names("algo", "handover") if name not in listed]
    assert all(registry.find("algo", name).needs == (Need.LOGS,) for name in others)
    names = [row_names + others * ("any other" in row[0]) for row_names, row in zip(names, rows, strict=True)]
    return {
        column: sorted(name for row_names, row in zip(names, rows, strict=True) if row[place] for name in row_names)
        for place, column in enumerate(header)
    }


def test_every_built_in_problem_has_a_column():
    named = {env.get("name", "wireless") for envs in PROBLEMS.values() for env in envs}
    assert named == set(registry.names("env"))


@pytest.mark.parametrize(("column", "env"), [(column, env) for column, envs in PROBLEMS.items() for env in envs])
def test_the_pairs_of_the_table_construct_and_the_others_are_refused_with_those_that_fit(column, env):
    fitting = documented()[column]
    settings = configure("iq", env).env
    problem = registry.find("env", settings.name)
    assert algorithms_for(problem, settings) == fitting
    world = problem(settings, Batch())
    for name in registry.names("algo"):
        config = configure(name, env, estimator={"name": "reported"})
        if name in fitting:
            assert classes_of(config)[1].begin(config, world).policy().kind
        else:
            with pytest.raises(InputError, match=f"^algo={name}: it needs .* fits it: {', '.join(fitting)}.$"):
                train(config)
