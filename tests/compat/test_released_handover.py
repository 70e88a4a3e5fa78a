"""Handover through the classes of release e46d298. This file passes on that release too."""

from unittest import mock

import pytest
import torch
from torchmemq.algos.a3 import tuned_a3
from torchmemq.algos.base import LogRule
from torchmemq.algos.handover_memq import HandoverMemq
from torchmemq.envs.logs import RecordedLogs
from torchmemq.envs.logs.problem import LogProblem, Source, Split, total_cost
from torchmemq.envs.logs.recorded import LogSettings, read
from torchmemq.evaluation.drives import ride
from torchmemq.kernels.dispatch import call_fused
from torchmemq.policies.handover import A3Policy, CausalPolicy, Terms
from torchmemq.settings.registry import find

import torchmemq
from torchmemq.trainer import Chunk, evaluator_for

FEW = {"name": "logs", "train_share": 0.2, "step_s": 2, "silence_s": 2}


class FourDb(CausalPolicy):
    kind = "mine"

    def terms(self, signs):
        return Terms.of(signs.rsrp_dbm, 4)

    def export(self, run):
        return {"mine": torch.ones(1)}


class OwnRule(LogRule):
    def rule(self, split):
        assert len(split.training_cost) == len(split.rank) == len(split.validation) == len(split.tuning[1])
        return FourDb()


class Halved(HandoverMemq):
    def fitted(self, split, handover_cost, drives=float("inf")):
        return super().fitted(split, handover_cost / 2, drives)


class OwnLogs(LogProblem):
    Settings = LogSettings

    @classmethod
    def steps(cls, settings):
        return 1000, 1000

    def source(self, run):
        drives = read(self.settings).drives
        return Source(drives.part(drives.drive > 2), drives.part(drives.drive <= 2), False, -125.0)


def set_up(algo, env=FEW):
    return torchmemq.configure(algo, env, runs=1, trainer={"steps": 2})


def cost_of(algo, env=FEW):
    return torchmemq.train(set_up(algo, env)).metrics["cost"]["mean"]


def test_a_users_log_rule_trains_and_is_stored():
    result = torchmemq.train(set_up(f"{__name__}:OwnRule"))
    assert result.metrics["cost"]["mean"] == cost_of(
        {"name": "a3", "margin_db": 4, "trigger_steps": 1, "filter_weight": 1}
    )
    assert (result.policies[0].kind, "mine" in result.policies[0].tensors) == ("mine", True)


def test_a_users_subclass_of_the_learner_and_of_the_problem_train():
    result = torchmemq.train(set_up(f"{__name__}:Halved"))
    assert (result.policy().causal.handover_cost, result.rows[-1]["samples"]) == (15, 360)
    assert cost_of("a3", FEW | {"name": f"{__name__}:OwnLogs"}) > 0


@pytest.mark.parametrize(
    ("algo", "coupling"),
    [
        *((algo, "none") for algo in ("handover_memq", "a3", "a3_map", "strongest", "logged", "exact")),
        *((algo, "load") for algo in ("a3_load", "best_response")),
    ],
)
def test_a_rule_is_a_learner_on_an_environment(algo, coupling):
    config = set_up(algo, FEW | {"coupling": coupling})
    env = find("env", "logs")(config.env, torchmemq.Batch())
    learner = find("algo", algo)(config, env)
    learner.train_fused(env, 0, 2)
    assert isinstance(env, torchmemq.Environment)
    assert isinstance(learner.policy(), torchmemq.Policy)
    chunk = Chunk(config, torchmemq.Batch())
    if algo == "handover_memq":
        chunk.train_until(2)
    chunk.evaluate()
    by_hand = evaluator_for(config, env).measure(learner.policy())["cost"].values
    assert by_hand.tolist() == pytest.approx([row["cost"] for row in chunk.rows])
    assert learner.measures().keys() == chunk.learner.measures().keys()


def test_a_split_can_be_made_by_hand_with_costs_of_ones_own():
    (split,) = RecordedLogs(set_up("a3").env, torchmemq.Batch()).splits
    parts = split.frame, split.noise_dbm, split.test_position_m, split.rank
    dearer = Split(split.training, split.test, split.training_cost * 10, split.test_cost * 10, *parts)
    a3 = tuned_a3(split, 3.0)
    assert isinstance(a3, A3Policy)
    assert torch.equal(tuned_a3(dearer, 30.0).export(0)["a3"], a3.export(0)["a3"])
    paid = total_cost(split.test, split.test_cost, 0, a3.plan(split.test))
    assert float(ride(a3, dearer).paid.sum()) == pytest.approx(10 * float(paid.sum()))


def test_kernels_answer_to_their_short_names_and_constants_can_be_patched():
    assert call_fused("handover", "slots_of", torch.tensor([[4, 7]]), torch.tensor([7])).tolist() == [1]
    with mock.patch("torchmemq.envs.logs.problem.BYTES_PER_CANDIDATE", 10**12), pytest.raises(ValueError, match="GB"):
        cost_of("strongest")
    assert cost_of("strongest") > 0
