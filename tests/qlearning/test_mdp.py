import csv

import numpy as np
import pytest
import torch
from helpers import FOREST, make_env, make_learner, outcome, run_steps, small
from scipy.optimize import linprog

import torchmemq
from torchmemq import InputError, solve, train
from torchmemq.qlearning.oracles.solver import policy_values
from torchmemq.qlearning.tables.finite_model import random_graph

SPARSE = dict(zip(("P_action", "P_state", "P_next"), FOREST["P"].nonzero(), strict=True))
SPARSE |= {"P_probability": FOREST["P"][FOREST["P"] > 0], "R": FOREST["R"]}


def saved(tmp_path, arrays):
    np.savez(tmp_path / "mdp.npz", **{name: array for name, array in arrays.items() if array is not None})
    return {"name": "mdp", "path": tmp_path / "mdp.npz"}


@pytest.mark.parametrize(("arrays", "sign"), [(FOREST, 1), (SPARSE, 1), (FOREST | {"R": None, "C": -FOREST["R"]}, -1)])
def test_the_forest_problem_has_the_toolboxes_values(tmp_path, arrays, sign):
    result = torchmemq.run(small("exact", saved(tmp_path, arrays), gamma=0.9), tmp_path / "run")
    rows = list(csv.DictReader((tmp_path / "run/policy.csv").read_text().splitlines()))
    assert [(row["state"], row["action"]) for row in rows] == [("0", "0"), ("1", "0"), ("2", "0")]
    assert [sign * float(row["value"]) for row in rows] == pytest.approx([26.244, 29.484, 33.484], abs=1e-5)
    assert result.metrics["solver_converged"]["mean"] == 1
    assert result.metrics["solver_residual"]["mean"] < 1e-8


@pytest.mark.parametrize("gamma", [0, 0.9, 0.999])
def test_the_solver_agrees_with_linear_programming(gamma, monkeypatch):
    model = random_graph(40, 3, 2, seed=1)
    matrix = np.zeros((120, 40))
    matrix[np.repeat(range(120), model.first.diff()), model.next_state] = model.probability
    expected = linprog(
        -np.ones(40), np.eye(40).repeat(3, 0) - gamma * matrix, model.cost.flatten().numpy(), bounds=(None, None)
    ).x
    solution = solve(model, gamma)
    assert solution.values.numpy() == pytest.approx(expected, rel=1e-6)
    assert policy_values(model, solution.policy, gamma).numpy() == pytest.approx(expected, rel=1e-6)
    monkeypatch.setattr("torchmemq.qlearning.oracles.solver.MAX_DIRECT_STATES", 0)
    assert policy_values(model, solution.policy, gamma).numpy() == pytest.approx(expected, rel=1e-6)


def test_the_solver_says_when_it_stopped_short():
    solution = solve(random_graph(40, 3, 1, seed=1), 0.999, max_iterations=2)
    assert not solution.converged
    assert solution.residual > 1e-3


def test_a_policy_value_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr("torchmemq.qlearning.oracles.solver.MAX_SWEEPS", 5)
    with pytest.raises(InputError, match=r"gamma=0\.99: .*did not converge"):
        policy_values(random_graph(700, 1, 2, seed=0), torch.zeros(700, dtype=torch.long), 0.99)


def test_samples_follow_the_model(tmp_path, each_backend):
    transitions = np.random.default_rng(0).dirichlet(np.ones(30), (1, 30))
    arrays = {"P": transitions, "C": np.zeros((30, 1)), "start": np.eye(30)[7]}
    env = make_env(small("iq", saved(tmp_path, arrays) | {"episode_steps": 1}), streams=40_000)
    reached = env.advance(torch.zeros_like(env.state)).next.state
    assert (reached.flatten().bincount() / 40_000).numpy() == pytest.approx(transitions[0, 7], abs=0.006)
    assert (env.observe().state == 7).all()


@pytest.mark.parametrize("streams", [1, 7])
@pytest.mark.parametrize("algo", ["iq", "hysteretic"])
def test_the_fused_block_equals_the_loop_in_torch(algo, streams):
    def result(backend):
        trainer = {"backend": backend, "streams": streams, "steps": 300}
        return outcome(train(small(algo, {"name": "mdp", "states": 12, "episode_steps": 9}, trainer=trainer)))

    env, learner = make_learner(small(algo, {"name": "mdp"}))
    run_steps(env, learner, 10)
    assert learner.train_fused(env, 10, 20)
    assert result("fused") == result("torch")


@pytest.mark.parametrize("algo", ["memq", "iq", "central_memq"])
def test_learners_solve_a_random_graph(algo):
    config = small(algo, {"name": "mdp", "states": 20}, gamma=0.8, trainer={"steps": 500, "streams": 200})
    metrics = train(config).metrics
    assert metrics["regret"]["mean"] < 0.002
    assert metrics["aqd"]["mean"] < 0.005


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": FOREST["P"] * [[[1]], [[0.9]]]}, "state 0 and action 1 sums to 0.9"),
        ({"P": np.where(FOREST["P"] == 0.9, np.nan, FOREST["P"])}, "P has nan for state 0 and action 0"),
        ({"P": FOREST["P"] + np.array([-0.2, 0.2, 0])}, "P has -0.1 for state 0 and action 0"),
        ({"R": np.array([[0, 0], [0, np.inf], [4, 2]])}, r"R\[1, 1\] is not finite"),
        ({"P": FOREST["P"].transpose(1, 0, 2)}, r"P has the shape \[3, 2, 3\]"),
        ({"R": FOREST["R"].T}, r"R has the shape \[2, 3\].* \[state, action\], here \[3, 2\]"),
        ({"P": np.array([[1], [2, 3]], dtype=object)}, "P is a pickled array"),
        ({"R": FOREST["R"].astype(str)}, "Give real numbers"),
        ({"C": FOREST["R"]}, "exactly one of R"),
        ({"P": None}, "no transitions"),
        ({"mask": np.array([[1, 1], [0, 0], [1, 0]])}, "every action in state 1"),
        ({"start": np.ones(3)}, "start sums to 3"),
        (SPARSE | {"P": None, "P_next": SPARSE["P_next"] + 1}, r"P_next\[3\] is 3"),
    ],
)
def test_a_bad_file_is_refused_by_row_or_state(tmp_path, change, message):
    with pytest.raises(InputError, match=f"mdp.npz: .*{message}"):
        train(small("exact", saved(tmp_path, FOREST | change)))


@pytest.mark.parametrize(("content", "message"), [(b"P,R\n", "not a whole .npz"), (None, "No such file")])
def test_other_files_are_refused(tmp_path, content, message):
    if content:
        (tmp_path / "mdp.npz").write_bytes(content)
    with pytest.raises(InputError, match=message):
        train(small("exact", {"name": "mdp", "path": tmp_path / "mdp.npz"}))


def trap(gain, loss, unit=1.0):
    """State 0 pays 1 and stays, or leads to state 1, which pays ``gain`` for ever, or to state 2, which pays ``loss``."""
    moves = np.array([np.eye(3), np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 1, 2]]])
    return {"P": moves, "R": np.array([[1, 0, 0], [gain] * 3, [loss] * 3]) * unit, "start": np.eye(3)[0]}


@pytest.mark.parametrize("direct", [600, 0])
@pytest.mark.parametrize(("loss", "unit"), [(-1e10, 1), (1e-3, 1), (-1e14, 1), (-1, 1e-14), (-1e12, 1e-9)])
def test_each_value_is_right_beside_its_own_size(tmp_path, loss, unit, direct, monkeypatch):
    monkeypatch.setattr("torchmemq.qlearning.oracles.solver.MAX_DIRECT_STATES", direct)
    result = train(small("exact", saved(tmp_path, trap(2, loss, unit))))
    values = -result.policy().tensors["q"][0].amin(-1) / unit
    assert values.tolist() == pytest.approx([38, 40, 20 * loss], rel=1e-6)
    found = {name: result.metrics[name]["mean"] for name in ("start_value", "solver_converged", "ape", "regret")}
    found["start_value"] /= unit
    assert found == pytest.approx(
        {"start_value": 38, "solver_converged": 1, "ape": 0, "regret": 0}, rel=1e-7, abs=1e-11
    )


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_small_error_counts_beside_a_large_value_elsewhere(tmp_path, unit):
    config = small("iq", saved(tmp_path, trap(1.1, -1e6, unit)))
    found = torchmemq.score(lambda state, mask: state * 0, config)
    assert (found["ape"], found["regret"]) == pytest.approx((1 / 3, 0.9 / 20.9))


def test_what_is_masked_or_never_happens_is_not_read(tmp_path):
    moves = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [np.nan, 7]]])
    by_move = np.array([[[5, 5], [np.inf, -1]], [[np.nan, 10], [0, 0]]])
    for rewards in (np.array([[5, 10], [-1, -np.inf]]), by_move):
        arrays = {"P": moves, "R": rewards, "mask": np.array([[1, 1], [1, 0]])}
        assert train(small("exact", saved(tmp_path, arrays))).metrics["start_value"]["mean"] == pytest.approx(
            (-60 / 7 - 20) / 2
        )


LOOP = {"state": [0, 0], "action": [0, 1], "next_state": [0, 0], "probability": [1, 1], "cost": [[2, 1]]}


@pytest.mark.parametrize(
    ("change", "gamma", "message"),
    [
        *(({}, gamma, "gamma=") for gamma in (1, 1.5, -0.1, float("nan"), "0.9")),
        ({"cost": [[2, np.nan]]}, 0.9, "not finite"),
        ({"probability": [1, np.nan]}, 0.9, "P has nan"),
        ({"action": [0, 2]}, 0.9, r"action\[1\] is 2"),
        ({"next_state": [0, -1]}, 0.9, r"next_state\[1\] is -1"),
        ({"state": [0, 0.5]}, 0.9, r"state\[1\] is 0.5"),
        ({"state": [0]}, 0.9, "state has the shape"),
        ({"cost": [2, 1]}, 0.9, "cost has the shape"),
        ({"start": [np.nan]}, 0.9, "not finite"),
        ({"mask": [1, 1]}, 0.9, "mask has the shape"),
    ],
)
def test_the_python_interface_checks_what_the_command_does(change, gamma, message):
    with pytest.raises(InputError, match=message):
        solve(torchmemq.FiniteModel.build(**LOOP | change), gamma)


def test_each_array_that_is_not_read_gets_a_remark(tmp_path, caplog):
    make_env(small("iq", saved(tmp_path, FOREST | {"gamma": 0.5, "initial_state_vec": [1, 0, 0], "Mask": FOREST["R"]})))
    remarks = [record.getMessage().partition("its array ")[2] for record in caplog.records]
    assert remarks[:2] == [
        "gamma is not read. Give the discount as the setting gamma.",
        "initial_state_vec is not read. If it holds the chances of the first state, name it start.",
    ]
    assert remarks[2].startswith("Mask is not read. Did you mean mask")
