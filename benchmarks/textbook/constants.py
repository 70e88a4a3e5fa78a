"""Halves and doubles each constant of our local learner, and shows the regret on problems that use it."""

import ast
import importlib
import inspect
import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import fmean
from unittest.mock import patch

from benchmarks.harness import show
from benchmarks.textbook import runs
from benchmarks.textbook.problems import PROBLEMS

SEEDS = range(4)
USED_BY = {
    ("lake", "inventory_plain", "cars"): "memq.evidence memq.doubt memq.optimism memq.mixture memq.planning memq.scope",
    ("inventory", "cars"): "cousins.structure cousins.trees cousins.part_costs cousins.ridge cousins.guidance",
    ("lake with its twin", "cars", "a family"): "cousins.base memq.mixing cousins.calibration",
    ("inventory with its twin",): "cousins.stepping",
}
"""The problems, and the modules whose constants are tried on them."""
NO_QUANTITY = ("MOVES", "COSTS", "LEVEL", "GOLDEN", "OPEN")
MODULES = {
    name: importlib.import_module(f"torchmemq.qlearning.{name}")
    for name in " ".join([*USED_BY.values(), "cousins.twin cousins.slips"]).split()
}


def _constants(module: str) -> Iterator[tuple[str, float]]:
    """Yield the numbers that a module defines, and does not import."""
    tree = ast.parse(inspect.getsource(MODULES[module]))
    assigned = (node for line in tree.body if isinstance(line, ast.Assign) for node in ast.walk(line.targets[0]))
    for name in (node.id for node in assigned if isinstance(node, ast.Name)):
        if isinstance(value := getattr(MODULES[module], name), int | float) and name not in NO_QUANTITY:
            yield name, value


def _regret(problem: str, seed: int, module: str, name: str, factor: float) -> float:
    original = getattr(MODULES[module], name)
    changed = max(1, round(original * factor)) if isinstance(original, int) else original * factor
    if problem == "a family":
        runs.family(is_function=True)
    with ExitStack() as stack:
        for holder in (holder for holder in MODULES.values() if getattr(holder, name, None) is original):
            stack.enter_context(patch.object(holder, name, changed))
        MODULES["memq.optimism"].learning_rates.cache_clear()
        if module == "cousins.stepping":
            runs.wrong_twin.cache_clear()
        if problem == "a family":
            return runs.with_family(True, seed)[0]
        world = problem.split()[0]
        return runs.ours(world, seed, PROBLEMS[world].samples, problem.endswith("twin")).regret


def main() -> None:
    for problems, modules in USED_BY.items():
        constants = [(module, *constant) for module in modules.split() for constant in _constants(module)]

        def means(module: str, name: str, factor: float, problems: tuple[str, ...] = problems) -> str:
            by_problem = (runs.over_seeds(_regret, problem, SEEDS, module, name, factor) for problem in problems)
            return ", ".join(f"{fmean(regrets):.2f}" for regrets in by_problem)

        as_it_is = means(*constants[0][:2], 1)
        lines = [
            [
                f"`{module.split('.')[1]}.{name}`",
                f"{value:,}" if isinstance(value, int) else f"{value:.3g}",
                *itertools.starmap(means, [(module, name, 0.5), (module, name, 2)]),
            ]
            for module, name, value in constants
        ]
        lines = [["same" if cell == as_it_is else cell for cell in line] for line in lines]
        show(f"Regret on {', '.join(problems)}: as it is, {as_it_is}", [["", "value", "halved", "doubled"], *lines])
