import pytest
from helpers import QUICK, ROOT, STATIONS, STEPPED, TINY, command, small

import torchmemq
from torchmemq import InputError

CROWDED = TINY | {"coupling": "cochannel", "threshold_db": -38}
QUIET = {"report": False}


@pytest.mark.parametrize("handover_cost", [0, 0.3])
@pytest.mark.parametrize("algo", STEPPED)
def test_a_stored_policy_scores_as_it_did_when_training_ended(
    brief_scoring, tmp_path, algo, handover_cost, no_yardsticks
):
    config = small(
        algo,
        CROWDED | {"handover_cost": handover_cost},
        trainer=QUIET,
        learning={"min_visits": 1},
        evaluation={"count": 1},
    )
    trained = torchmemq.run(config, tmp_path).metrics
    for name, entry in torchmemq.evaluate(tmp_path).items():
        assert entry["mean"] == pytest.approx(trained[name]["mean"]), name


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    for algo in ("mixed_memq", "factored_memq"):
        config = small(algo, {"nt": 2, "stations": STATIONS}, trainer=QUIET | {"steps": 200, "streams": 200})
        torchmemq.run(config, root / algo)
    return root


def test_a_policy_answers_in_one_call_without_hydra(folders):
    program = f"""
import sys, torchmemq
policy = torchmemq.load_policy({str(folders / "mixed_memq")!r}, run=1)
print(policy.associate([[21, 29], [80, 40]]), policy.act([(5, 9, 1), (8, 4, 1)]), {{"hydra", "wandb"}} & set(sys.modules))
"""
    assert command("-c", program, cwd=folders).stdout == "[0, 1] [2, 1] set()\n"


def test_evaluation_takes_changed_settings(folders, in_this_process):
    same, crowded = (torchmemq.evaluate(folders / "factored_memq", env={"nt": nt}) for nt in (2, 5))
    assert crowded["cost"]["mean"] > 2 * same["cost"]["mean"]
    printed = in_this_process("evaluate", folders / "mixed_memq", "env.mobility=waypoint")
    assert "Q* is known only under the random walk" in printed


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda folder: torchmemq.evaluate(folder, env={"nt": 3}), "tables have"),
        (lambda folder: torchmemq.evaluate(folder, env={"step_m": 5}), "env.step_m=5"),
        (lambda folder: torchmemq.evaluate(folder, cousins={"tau": 5}), "no bearing"),
        (lambda folder: torchmemq.load_policy(folder, run=2), "from 0 to 1"),
        (lambda folder: torchmemq.load_policy(folder).associate([[0, 0], [0, 120]]), r"\[0.0, 120.0\] is outside"),
        (lambda folder: torchmemq.load_policy(folder).associate([[0, 0]]), r"Give \[2, 2\]"),
        (lambda folder: torchmemq.load_policy(folder).act([(0, 0, 0), (0, 11, 0)]), "outside its space"),
    ],
)
def test_what_a_policy_cannot_answer_is_refused(folders, ask, message):
    with pytest.raises(InputError, match=message):
        ask(folders / "mixed_memq")


@pytest.mark.parametrize(
    ("arguments", "measure", "most"),
    [
        (["algo=double_q", "trainer.streams=256"], "regret, %", 5),
        (["env=delay", "algo=factored_memq", "trainer.streams=256"], "regret, %", 3),
        # At best it sends each packet at once, for 0.4 × 2; waiting for a second one costs 0.9.
        (["env=queue", "algo=memq"], "cost", 0.85),
    ],
)
def test_the_examples_run_from_their_own_config_folder(in_this_process, q_star_by_rollouts, arguments, measure, most):
    settings = [*QUICK, "trainer.steps=200", "wandb.mode=disabled", "trainer.report=false", "hydra.run.dir=run"]
    settings.append("trainer.all_measures=true")
    printed = in_this_process("train", "--config-dir", ROOT / "examples", *settings, *arguments)
    (line,) = (line for line in printed.splitlines() if line.startswith(measure + " "))
    assert float(line.removeprefix(measure).split()[0]) < most
