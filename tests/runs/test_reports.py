import csv
import itertools
import math

import pytest
from helpers import small

import torchmemq
from torchmemq import InputError, compose
from torchmemq.cli.study import run_study
from torchmemq.qlearning.oracles import future
from torchmemq.qlearning.study import plan
from torchmemq.qlearning.study.claims import convergence_seconds
from torchmemq.qlearning.study.plan import Form
from torchmemq.runs.report.collection import Experiment, read_experiment
from torchmemq.runs.report.comparison import paired_difference, write_comparison


def test_a_report_merges_seeds_and_pairs_differences_by_layout(tmp_path):
    costs = {}
    for algo, seed in (("nearest", 0), ("nearest", 1), ("random", 1), ("random", 2)):
        result = torchmemq.run(small(algo, {"nt": 2}, seed=seed, trainer={"report": False}), tmp_path / f"{algo}{seed}")
        costs[algo, seed] = result.metrics["cost"]["mean"]
    write_comparison([tmp_path, tmp_path / "random1"], tmp_path / "report")
    table = csv.DictReader((tmp_path / "report/comparison.csv").read_text().splitlines())
    row = next(row for row in table if (row["series"], row["measure"]) == ("random", "cost"))
    assert (row["runs"], row["pairs"], row["reference"]) == ("4", "2", "nearest")
    assert float(row["mean"]) == pytest.approx((costs["random", 1] + costs["random", 2]) / 2)
    assert float(row["difference"]) == pytest.approx(costs["random", 1] - costs["nearest", 1])
    (tmp_path / "random2/metrics.csv").write_text("step,run\n0")
    with pytest.raises(InputError, match=r"metrics\.csv: cannot be read"):
        write_comparison([tmp_path], tmp_path / "report")
    with pytest.raises(InputError, match="no run in or below"):
        write_comparison([tmp_path / "report"], tmp_path / "report")


def test_pairing_takes_out_what_the_layouts_share():
    first, second = (
        Experiment({}, [{"step": 0, "seed": 0, "run": r, "cost": 100 * r + d} for r in range(5)]) for d in (1, 0)
    )
    assert paired_difference(first, second, "cost") == (1, (1, 1), 5)


def test_a_run_converges_when_it_stays_good_or_else_never():
    errors = [[0.5, 0.01, 0.2, 0.04, 0.03], [0.5, 0.01, 0.01, 0.01, 0.2]]
    rows = [
        {"run": r, "step": t, "train_seconds": t, "agent_ape": e} for r in range(2) for t, e in enumerate(errors[r])
    ]
    assert convergence_seconds(Experiment({}, rows)) == [3, math.inf]


def test_jobs_of_a_sweep_share_the_oracles_answers(tmp_path, monkeypatch):
    calls, rollouts = [], future.by_rollouts
    monkeypatch.setattr(future, "by_rollouts", lambda *arguments: calls.append(1) or rollouts(*arguments))

    def aqd(job, sweep, gamma=0.95):
        config = small("iq", {"nt": 4}, gamma=gamma, trainer={"report": False})
        return torchmemq.run(config, tmp_path / job, sweep=sweep).metrics["aqd"], len(calls)

    alone, _ = aqd("alone", None)
    assert [aqd("0", tmp_path), aqd("1", tmp_path)] == [(alone, 4), (alone, 4)]
    assert aqd("2", tmp_path, gamma=0.5)[1] == 6


def test_the_study_draws_its_figures_and_judges_each_claim(tmp_path, monkeypatch, q_star_by_rollouts):
    monkeypatch.setattr("torchmemq.cli.study.BELIEF_PATHS", 100)
    for module, size in itertools.product(("plan", "report"), ("AQD_SIZE", "ABLATION_SIZE", "BUDGET_SIZE")):
        monkeypatch.setattr(f"torchmemq.qlearning.study.{module}.{size}", "4x3")
    for name in ("ABLATIONS", "COARSE", "ORDERS"):
        variants = getattr(plan, name)
        assert all(compose(*overrides) for overrides in variants.values())
        monkeypatch.setattr(plan, name, dict(list(variants.items())[:1]))
    tiny = [
        "trainer.steps=8",
        "evaluation.rollouts=2",
        "evaluation.states=64",
        "evaluation.count=1",
        "evaluation.aqd_states=2",
        "wandb.mode=disabled",
    ]
    claims = run_study(Form(1, ("4x3",), crowds=(2,)), tmp_path, 1, [*tiny, "trainer.streams=4", "env.step_m=10"])
    assert claims[0][2:4] == ["The paper's budget, tuned: the paper's", "The paper's budget, tuned: ours"]
    for part, *parts in (("budget_other", "distance", "exact"), ("default_other", "evidence", "none")):
        settings = read_experiment(tmp_path / part / "4x3/mixed_memq").settings
        assert [settings["cousins.weighting"], settings["learning.joint_table"]] == parts
    verdicts = {row[0]: row[-1] for row in claims[1:]}
    assert verdicts["8–16% of states are coordinated"] == "does not hold"
    assert verdicts["Messages linear in N_T"] == "holds"
    for name in ("ape", "aqd", "time", "position_error", "messages", "coordinated", "coordination", "threshold"):
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "study.html").read_text(encoding="utf-8").count("data:image/png") == 8
