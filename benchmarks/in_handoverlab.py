"""``handover_memq`` inside HandoverLab, judged by its metrics beside its own rules.

    python -m benchmarks.in_handoverlab urban-grid-10ghz [--seeds 5] [SETTING=VALUE …]

Every rule is tuned or trained on seeds from 1000 on. Ours learns each test map from users other than those it is tested on.
"""

import argparse
import dataclasses
import itertools
import tempfile
from pathlib import Path
from typing import Any

import handoverlab
import numpy as np
from handoverlab.rules import dqn, predict

import torchmemq
from torchmemq.runs.console import aligned
from torchmemq.runs.intervals import mean_and_interval

METRICS = ("spectral_eff", "handovers_pm", "pingpong_pm", "failures_pm")
TUNING_SEED, TRAINING_SEEDS = 1000, (1001, 1002, 1003)
OFFSETS_DB, TRIGGERS_S, FILTERS = (0, 1, 2, 3, 5, 7, 10, 12, 15, 20), (0.0, 0.04, 0.16), (0, 1, 4)
"""A filter is the coefficient k of layer 3; 0 is none."""
Setting = tuple[int, dict[str, Any]]
"""A filter and a rule."""


def measured(world: Any, settings: list[Setting]) -> np.ndarray:
    """``[setting, metric]``."""
    found = np.zeros((len(settings), len(METRICS)))
    for k in {k for k, _ in settings}:
        places = [place for place, (own, _) in enumerate(settings) if own == k]
        filtered = dataclasses.replace(world, scenario=world.scenario.with_overrides({"protocol.l3_k": k}))
        results = handoverlab.run_world(filtered, [settings[place][1] for place in places])
        found[places] = [[result.metrics[name] for name in METRICS] for result in results]
    return found


def frontier(found: np.ndarray) -> list[int]:
    """The settings that no other beats in both spectral efficiency and handovers, from the least efficient up."""
    kept: list[int] = []
    for place in np.argsort(-found[:, 0]).tolist():
        if not kept or found[place, 1] < found[kept[-1], 1]:
            kept.append(place)
    return kept[::-1]


def families(scenario: Any, folder: Path) -> dict[str, list[Setting]]:
    """The grid of each rival, with its models trained."""
    grids: dict[str, list[Setting]] = {"a3": [], "a3_mro": [], "a3_pred": [], "dqn": []}
    for k, offset, trigger in itertools.product(FILTERS, OFFSETS_DB, TRIGGERS_S):
        grids["a3"].append((k, {"rule": "a3", "off_db": offset, "ttt_s": trigger}))
    for k, offsets in ((0, (5, 7, 10, 13)), (4, (1, 3, 5, 7))):
        filtered = scenario.with_overrides({"protocol.l3_k": k})
        ridge, network = str(folder / f"ridge{k}.json"), str(folder / f"dqn{k}.pt")
        predict.fit_predictor(filtered, TRAINING_SEEDS[:1], ridge)
        dqn.train(filtered, TRAINING_SEEDS, network, offsets_db=offsets, ttt_s=0.0)
        grids["dqn"].append(
            (k, {"rule": "dqn", "mode": "test", "weights": network, "offsets_db": offsets, "ttt_s": 0.0})
        )
        for offset in offsets:
            grids["a3_mro"].append((k, {"rule": "a3_mro", "off_db": offset, "ttt_s": 0.0}))
            grids["a3_pred"].append(
                (k, {"rule": "a3_pred", "off_db": offset, "ttt_s": 0.16, "predictor": "ridge", "weights": ridge})
            )
    return grids


def trained(card: str, seed: int, runs: int, overrides: list[str], folder: Path) -> Setting:
    quiet = ("trainer.steps=1", "trainer.report=false", "wandb.mode=disabled")
    torchmemq.run(
        torchmemq.compose("env=cellular", f"env.card={card}", f"seed={seed}", f"runs={runs}", *quiet, *overrides),
        folder,
    )
    return 4, {"rule": "torchmemq", "policy": folder}


def _line(name: str, found: np.ndarray) -> list[str]:
    return [name, *(f"{value:.3f}" for value in found.mean(0))]


def compare(card: str, seeds: int, overrides: list[str], folder: Path) -> str:
    scenario, ours = handoverlab.builtin_scenario(card), trained(card, 0, seeds, overrides, folder / "ours")
    grids, tuning = families(scenario, folder), handoverlab.build_world(scenario, TUNING_SEED)
    for name, grid in grids.items():
        grids[name] = [grid[place] for place in frontier(measured(tuning, grid))]
    mapped = trained(card, 0, seeds, [*overrides, "algo=a3_map"], folder / "mapped")
    settings = [ours, mapped, *itertools.chain(*grids.values())]
    found = np.stack([measured(handoverlab.build_world(scenario, seed), settings) for seed in range(seeds)], axis=1)
    table, level, first = (
        [["rule", *METRICS], _line("handover_memq", found[0]), _line("a3_map", found[1])],
        found[0, :, 0].mean(),
        2,
    )
    for name, grid in grids.items():
        own, first = found[first : first + len(grid)], first + len(grid)
        order = frontier(own.mean(1))
        # Between two settings, or at the end of its range if it never gets as far.
        place = float(np.interp(level, own[order, :, 0].mean(1), range(len(order))))
        low, high = order[int(place)], order[int(np.ceil(place))]
        equal = own[low] + place % 1 * (own[high] - own[low])
        spelled = " to ".join(
            dict.fromkeys(f"k={k} {rule.get('off_db', '')} dB {rule['ttt_s']} s" for k, rule in (grid[low], grid[high]))
        )
        table.append(_line(f"{name} ({spelled})", equal))
        if name == "a3":
            fewer, interval = mean_and_interval((1 - found[0, :, 1] / equal[:, 1]).tolist())
    verdict = f"{fewer:.1%} fewer handovers than a3; 95% interval over seeds {np.round(interval or [], 3)}"
    return f"{card}, {seeds} seeds\n{aligned(table)}\n{verdict}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("card")
    parser.add_argument("settings", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(compare(arguments.card, arguments.seeds, arguments.settings, Path(scratch)))
