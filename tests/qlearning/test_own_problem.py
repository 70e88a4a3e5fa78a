import pytest
import torch
from helpers import ROOT, small

import torchmemq
from torchmemq import Evaluator, Measure
from torchmemq.qlearning.envs.game import MatrixGame

CHANNELS = {"name": "channel_choice:Channels"}


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


def test_a_problems_own_oracle_gives_regret_and_the_exact_policy():
    exact, chance = (torchmemq.train(small(algo, CHANNELS)).metrics for algo in ("exact", "random"))
    # A third of the time one TX gives way. At random each misses its channel 2 times in 3, and collides once.
    assert (exact["regret"]["mean"], exact["cost"]["mean"]) == (0, pytest.approx(2 + 1 / 3, rel=0.01))
    assert chance["regret"]["mean"] == pytest.approx(2 * (1 + 2 / 3 + 5 / 3) / (2 + 1 / 3) - 1, rel=0.05)


def test_a_learner_reaches_that_optimum_and_the_report_has_the_problems_picture(tmp_path):
    result = torchmemq.run(small("scq", CHANNELS, gamma=0, trainer={"streams": 200}), tmp_path)
    assert result.metrics["regret"]["mean"] == 0
    assert (tmp_path / "runs.png").exists()


class Agreement(Evaluator):
    def __init__(self, env, scoring):
        self.env, self.gamma = env, scoring.gamma

    def measure(self, policy):
        action = policy.act(self.env.observe())[:, 0]
        return {"agreed": Measure(action[:, 0] == action[:, 1]), "gamma": Measure(torch.full((2,), self.gamma))}


class Judged(MatrixGame):
    evaluator = Agreement


def test_a_problem_is_scored_by_the_evaluator_that_it_names():
    metrics = torchmemq.train(
        small("iq", {"name": f"{__name__}:Judged", "payoffs": [[1, 0], [0, -5]]}, gamma=0.5)
    ).metrics
    assert (metrics["agreed"]["mean"], metrics["gamma"]["mean"], "ape" in metrics) == (1, 0.5, False)
