"""The rules without learning, the learners' own discount, ties, tuning, and how a result is set beside its rivals."""

import csv
import json

import numpy as np
import pytest
import torch
from helpers import STATIONS, make_learner, run_steps, small

import torchmemq
from torchmemq import compose, configure, train
from torchmemq.cli.tuning import tune
from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.search import search
from torchmemq.qlearning.envs.base import Transition
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.runs.report.comparison import write_comparison
from torchmemq.runs.verdict import against_rivals, headline_table, remarks

COCHANNEL = {"nt": 4, "stations": STATIONS, "coupling": "cochannel"}


@pytest.mark.parametrize("handover_cost", [0, 1])
def test_max_sinr_equals_a_plain_loop_over_what_is_measured(handover_cost):
    algo = {"name": "max_sinr", "passes": 3, "margin_db": 5, "neighbours": 2}
    env, learner = make_learner(small(algo, COCHANNEL | {"handover_cost": handover_cost}, trainer={"streams": 100}))
    seen, action, *_ = run_steps(env, learner, 4)[-1]
    for stream in range(100):
        distance = np.linalg.norm(seen.position[0, stream, :, None].numpy() * 10 - np.array(STATIONS)[:, :2], axis=-1)
        signal = (distance <= np.array(STATIONS)[:, 2]) / distance.clip(1) ** 2
        joined = signal.argmax(-1)
        for tx, serving in enumerate((seen.state[0, stream] % 4).tolist() * handover_cost):
            joined[tx] = serving if signal[tx, serving] else joined[tx]
            signal[tx, serving] *= 10**0.5
        for tx in [0, 1, 2, 3] * 3:
            heard = np.bincount(joined[seen.neighbour[0, stream, tx]], seen.neighbour_mw[0, stream, tx], minlength=3)
            joined[tx] = (signal[tx] / (1e-6 + heard)).argmax()
        assert action[0, stream].tolist() == joined.tolist()


def test_ties_are_broken_evenly_among_the_valid_actions_and_stay_as_drawn(each_backend):
    mask, state = torch.tensor([True, False, True, True, True]).repeat(1, 1, 3000, 1), torch.arange(3000)[None, :, None]
    table = DenseTable(mask, 2, ties=torch.tensor([7]))
    table.values[..., 3] = 1
    action = table.least(state.repeat(1, 1, 2))[1]
    assert (action.flatten().bincount() / 6000).tolist() == pytest.approx([1 / 3, 0, 1 / 3, 0, 1 / 3], abs=0.02)
    assert float((action.diff() == 0).float().mean()) == pytest.approx(1 / 3, abs=0.03)
    assert torch.equal(table.least(state.flip(1).repeat(1, 1, 2))[1].flip(1), action)


def test_a_learner_that_has_seen_nothing_is_as_good_as_random():
    def regrets(ties):
        learning = {"ties": ties, "joint_table": "exact"}
        result = train(small("central_memq", COCHANNEL, learning=learning, evaluation={"states": 2048}))
        return result.metrics["regret"]["mean"], result.summary()["yardsticks"]["random"]["regret"]["mean"]

    drawn, chance = regrets("random")
    assert drawn == pytest.approx(chance, rel=0.15)
    assert regrets("first")[0] > 1.2 * chance


def test_the_learners_discount_changes_its_targets_and_not_the_score():
    learning = {"rate": 1, "rate_power": 0, "initial_value": 10, "gamma": 0.25}
    env, learner = make_learner(small("iq", gamma=0.9, learning=learning, trainer={"streams": 1}))
    action = learner.act(now := env.observe(), 0)
    learner.update(Transition(now, action, torch.tensor([[[1.0, 9.0]]]), now), 0)
    assert learner.table.read(now.state, action).flatten().tolist() == [3.5, 11.5]
    mdp = {"name": "mdp", "states": 5}
    myopic, matched = (train(small("memq", mdp, gamma=gamma, learning=learning)) for gamma in (0.9, 0.25))
    assert torch.equal(myopic.policies[0].tensors["q"], matched.policies[0].tensors["q"])
    assert myopic.metrics["aqd"]["mean"] > 2 * matched.metrics["aqd"]["mean"]


def test_a_tuned_discount_goes_only_with_the_tuned_rates():
    assert configure("iq").discount == 0
    assert configure("iq", learning={"rate": 1}).discount == compose("algo=iq", "experiment=paper").discount == 0.95


def test_the_search_follows_a_valley_that_takes_two_settings_at_once():
    grid = {"learning.gamma": (0, 1), "learning.rate": (0, 1), "other": (0, 1, 2)}
    costs = {(0, 0): 5, (1, 1): 1}
    found = search(grid, lambda point: costs.get(tuple(point.values())[:2], 9) + (1, 0.5, 0.499)[point["other"]])
    assert (list(found.point.values()), found.value) == ([1, 1, 1], 1.5)


def test_tuning_finds_that_a_myopic_learner_does_best_on_the_papers_network():
    light = "runs=1 trainer.steps=40 env.size_m=40 learning.rate=1 learning.rate_power=1 evaluation.states=256"
    (line,) = tune(["iq"], "ape", 1, light.split())
    assert line.startswith("algo=iq learning.gamma=0.0 learning.explore_end=")


def test_every_result_and_comparison_has_the_best_rule_and_random_beside_it(tmp_path):
    result = torchmemq.run(small("iq", COCHANNEL, trainer={"report": False}), tmp_path / "run")
    rule = train(small("max_sinr", COCHANNEL)).metrics
    stored = json.loads((tmp_path / "run/summary.json").read_text())["yardsticks"]
    assert stored["max_sinr"]["regret"]["mean"] == rule["regret"]["mean"]
    assert stored["optimum"]["cost"]["mean"] == train(small("exact", COCHANNEL)).metrics["cost"]["mean"]
    header, *_, regret, _ = headline_table("iq", result.rows, result.yardsticks)
    assert header[2:] == ["untrained", "best rule: max_sinr", "leader_max_sinr", "random", "optimum"]
    assert float(regret[3]) == pytest.approx(100 * rule["regret"]["mean"], rel=0.01)
    assert [result.metrics[name]["kind"] for name in ("regret", "cost", "rate_mean")] == ["exact", *["measured"] * 2]
    write_comparison([tmp_path], tmp_path / "report")
    table = csv.DictReader((tmp_path / "report/comparison.csv").read_text().splitlines())
    regrets = {row["series"]: float(row["mean"]) for row in table if row["measure"] == "regret"}
    assert list(regrets) == ["iq", "max_sinr", "leader_max_sinr", "random"]
    assert regrets["max_sinr"] == pytest.approx(rule["regret"]["mean"])


def test_a_part_without_effect_is_named_with_the_preset_in_which_it_has_one():
    def said(**settings):
        result = train(small(**settings))
        return " ".join(remarks(flatten(result.config.to_dict()), result.rows))

    assert "No leader can gain on this network" in said(env={"nt": 4})
    assert "python train.py algo=mixed_memq env=cochannel network=6x4" in said(env={"nt": 4})
    idle = said(env=COCHANNEL, learning={"joint_table": "exact"})
    assert "leader=radio" in idle
    assert "cousins=lasting" in idle
    assert said(env=COCHANNEL, learning={"gamma": 0.95}, cousins={"tau_scale": "never"}) == ""
    assert "set learning.gamma=0.95" in said(algo="iq")


def test_a_tiny_difference_from_the_best_rule_is_not_rounded_to_zero():
    rule = [{"run": run, "step": 0, "rule": "nearest", "cost": 100.0} for run in range(4)]
    ours = [{"run": run, "step": 1, "cost": cost} for run, cost in enumerate([100.0, 100.0, 100.0, 100.12])]
    (line,) = against_rivals(ours, rule)
    assert line.startswith("It costs 0.03% more than nearest")
