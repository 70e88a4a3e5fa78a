"""Users who share the cells: the optimum and its bound, the leaders, the learner and its rivals."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch
from drive_logs import on_logs, problem, street, write
from helpers import outcome
from hypothesis import given
from hypothesis import strategies as st

import torchmemq
from torchmemq import InputError, train
from torchmemq.core.compute.batch import Batch
from torchmemq.handover.costs import prices, sharing_cost
from torchmemq.handover.drives import Drives
from torchmemq.handover.learning.load import fit_load
from torchmemq.handover.policies.base import A3Policy
from torchmemq.handover.policies.load import LoadPolicy
from torchmemq.handover.problems import base as problems
from torchmemq.handover.problems.cellular import Cellular
from torchmemq.handover.scoring.bracket import bracket

LOAD = {"coupling": "load"}
PRICE = prices(sharing_cost(torch.arange(200)))


def crowd_of(paths, delay=0):
    """From each user's first tick, and its level by cell in each step."""
    steps = [(first + n, n == 0, step) for first, path in paths for n, step in enumerate(path)]
    ranked = [[*sorted(step.items(), key=lambda item: -item[1]), *[(-1, -np.inf)] * 3][:3] for *_, step in steps]
    cell, level = (torch.tensor([[own[part] for own in step] for step in ranked]) for part in (0, 1))
    tick, starts = (torch.tensor([step[part] for step in steps]) for part in (0, 1))
    nowhere = torch.full((len(steps), 2), torch.nan).double()
    return Drives(["all"], "012", 0.5, tick * 0, starts, cell, level.float(), cell * 0, nowhere, tick * 0, tick, delay)


def cells_of(drives, slot):
    return drives.cell.gather(1, slot[:, None])[:, 0]


def plain_cost(paths, cells, handover):
    """A level stands for minus the cost of a user who is alone."""
    cells, total, posts = iter(cells), 0.0, Counter()
    for first, path in paths:
        own = [next(cells) for _ in path]
        total += handover * sum(one != other for one, other in itertools.pairwise(own))
        total -= sum(step[cell] for step, cell in zip(path, own, strict=True))
        posts.update(enumerate(own, first))
    return total + sum(users * math.log(users) for users in posts.values())


STEP = st.dictionaries(st.integers(0, 2), st.integers(-12, 12).map(lambda n: n / 8), min_size=1, max_size=3)
PATHS = st.lists(st.tuples(st.integers(0, 1), st.lists(STEP, min_size=1, max_size=2)), min_size=2, max_size=4)


@given(PATHS, st.sampled_from([0, 0, 0.25, 1, 4]))
def test_brute_force_equals_the_assignment_and_lies_within_the_bracket(paths, handover):
    drives = crowd_of(paths)
    found = bracket(drives, -drives.rsrp_dbm, handover)
    plans = itertools.product(*(step for _, path in paths for step in path))
    best = min(plain_cost(paths, cells, handover) for cells in plans)
    planned = plain_cost(paths, cells_of(drives, found.slot).tolist(), handover)
    assert float(found.bound) - 1e-9 <= best <= planned + 1e-9
    assert found.exact == (handover == 0)
    assert planned - float(found.bound) <= (1e-9 if found.exact else 0.3 * len(drives))


def two_cells(delay, leaders, users=20, steps=30):
    """All start on cell 0, which is only a little the stronger."""
    drives = crowd_of([(0, [{0: 0.1, 1: 0.0}] * steps)] * users, delay)
    shared = LoadPolicy(A3Policy(0.3), PRICE, leaders).shared(drives)
    return cells_of(drives, shared.slot).view(users, steps).sum(0).tolist(), shared.asked


@pytest.mark.parametrize("delay", [0, 2, 5])
def test_late_loads_make_users_swing_together_unless_they_ask_their_cells(delay):
    alone, led = two_cells(delay, leaders=False)[0], two_cells(delay, leaders=True)[0]
    assert alone[: 2 * delay + 3] == [0] * (delay + 1) + [20] * (delay + 1) + [0]
    # The ninth mover would gain 12·ln 12 − 11·ln 11 − (9·ln 9 − 8·ln 8) − 0.1 = 0.2, which is under the margin.
    assert led == [0] * (delay + 1) + [8] * (29 - delay)


def test_a_user_whose_choice_is_clear_asks_nobody():
    drives = crowd_of([(0, [{0: 9, 1: 0}, {0: 0, 1: lead}]) for lead in (9, 9, 0.5)])
    shared = LoadPolicy(A3Policy(0.3), PRICE, True).shared(drives)
    assert shared.asked.tolist() == [False] * 5 + [True]
    assert cells_of(drives, shared.slot).tolist() == [0, 1, 0, 1, 0, 0]


@given(PATHS, st.integers(0, 2), st.booleans())
def test_no_decision_depends_on_the_future_and_without_prices_it_is_a3(paths, delay, leaders):
    paths = [(first, path * 3) for first, path in paths]
    whole, policy = crowd_of(paths, delay), LoadPolicy(A3Policy(0.3, 2), PRICE, leaders)
    assert torch.equal(policy.plan(whole)[whole.tick < 3], policy.plan(whole.part(whole.tick < 3)))
    assert torch.equal(LoadPolicy(policy.alone, PRICE * 0, False).plan(whole), policy.alone.plan(whole))


def test_measures_worked_out_by_hand(tmp_path):
    leads = [-10] * 20 + [10] * 2 + [-10] * 18
    rows = [
        (n / 2, user, *own) for user in "uv" for n, lead in enumerate(leads) for own in (("a", -60), ("b", -60 + lead))
    ]
    files = {name: write(tmp_path / f"{name}.csv", rows, "time,user,cell,rsrp") for name in ("path", "test_path")}
    found = {
        name: own["mean"]
        for name, own in train(
            on_logs("strongest", LOAD | files | {"noise_dbm": -300, "keep_apart": False})
        ).metrics.items()
    }
    rate = math.log2(11) / 2
    expected = {"cost": 2 / 40 - math.log(rate), "swings_per_minute": 3, "messages_per_step": 4 / 40}
    expected |= dict.fromkeys(("rate_mean", "rate_geometric_mean", "rate_p5"), rate) | {"coordinated_share": 0}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("load")
    return folder, torchmemq.run(on_logs(env=LOAD, runs=1, trainer={"steps": 1}), folder)


def test_it_beats_the_rules_without_a_map_which_beat_a3_and_the_bracket_is_tight(learned):
    cost = {name: own["cost"]["mean"] for name, own in learned[1].summary()["yardsticks"].items()}
    ours = learned[1].metrics["cost"]["mean"]
    assert cost["lower bound"] <= cost["plan in hindsight"] < min(ours, cost["lower bound"] + 0.002)
    assert ours < min(cost["best_response"], cost["a3_load"])
    assert max(cost["best_response"], cost["a3_load"], cost["a3_map"]) < cost["a3"] - 0.01
    assert (learned[0] / "loads.png").exists()


@pytest.mark.parametrize("without", [{"algo": {"name": "handover_memq", "load_weight": 0}}, {"learning": {"gamma": 0}}])
def test_it_needs_the_announced_load_and_what_lies_ahead(learned, without, monkeypatch):
    monkeypatch.setattr(problems.LogProblem, "yardsticks", classmethod(lambda *_: ()))
    assert (
        train(on_logs(env=LOAD, runs=1, **without)).metrics["cost"]["mean"] > learned[1].metrics["cost"]["mean"] + 0.004
    )


def test_the_price_of_load_is_learned_from_what_users_pay(monkeypatch):
    monkeypatch.setattr("torchmemq.handover.drives.sharing_cost", lambda load: 0.25 * load.double())
    (split,) = problem(on_logs(env=LOAD)).splits
    price = fit_load(
        split.training, split.training.cost, 1.0, split.training.pricing.noise_dbm, torch.device("cpu")
    ).price
    assert price[1:5].tolist() == pytest.approx([0.25, 0.75, 1.25, 1.75])


def test_a_stored_policy_scores_as_it_did_and_decides_by_load(learned):
    folder, result = learned
    assert all(result.metrics[name] == entry for name, entry in torchmemq.evaluate(folder).items())
    assert torchmemq.evaluate(folder, env={"load_delay": 6})["cost"]["mean"] > result.metrics["cost"]["mean"]
    policy, heard = torchmemq.load_policy(folder), {1: -80.0, 2: -81.0}
    assert [policy.decide(heard, serving=1, user=n, loads={1: n}) for n in (0, 12)] == [1, 2]
    with pytest.raises(InputError, match="Give loads"):
        policy.decide(heard)
    assert all(path.stat().st_size for path in torchmemq.export_csv(policy, folder / "offsets.csv"))


@pytest.mark.parametrize("algo", ["a3_load", "best_response", "a3_map", "exact"])
def test_a_rule_is_stored_whole_and_does_not_depend_on_chunks(algo, tmp_path, monkeypatch):
    monkeypatch.setattr(problems.LogProblem, "yardsticks", classmethod(lambda *_: ()))
    for user in range(4):
        write(tmp_path / f"logs/{user}.csv", [(t + user, *rest) for t, *rest in street(user)])
    config = on_logs(algo, LOAD | {"path": tmp_path / "logs"}, runs=2)
    result = torchmemq.run(config, tmp_path / "run")
    assert all(result.metrics[name] == entry for name, entry in torchmemq.evaluate(tmp_path / "run").items())
    assert outcome(result) == outcome(train(config, chunk_size=1))


def test_users_are_together_by_their_clocks_and_are_held_out_together(tmp_path):
    for file, users in enumerate([{"u": 0, "v": 30, "w": 500}, {"u": 0, "v": 0}]):
        rows = [(t + late, user, *rest) for user, late in users.items() for t, *rest in street(file)]
        write(tmp_path / f"{file}.csv", rows, "time,user,x,y,cell,rsrp")
    (split,) = problem(on_logs(env=LOAD | {"path": tmp_path, "held_out": 0.34})).splits
    drives = [side.part(side.drive == drive) for side in (split.training, split.test) for drive in side.drive.unique()]
    assert sorted((len(own), len(own.tick.unique())) for own in drives) == [(120, 120), (240, 120), (240, 180)]


def test_hotspots_gather_users_at_the_same_place_in_training_and_in_the_test():
    def nearest_quarter(hotspots):
        scenario = {"run": {"duration_s": 20.0, "warmup_s": 0.0}, "radio": {"map_res_m": 20.0}}
        env = {"name": "cellular", "card": "smoke", "scenario": scenario, "train_minutes": 0.3, "hotspots": hotspots}
        (split,) = Cellular(torchmemq.configure("a3", env | LOAD).env, Batch()).splits
        return torch.cdist(split.training.position, split.test.position).quantile(0.2)

    assert nearest_quarter(1) < 0.6 * nearest_quarter(0)


@pytest.mark.parametrize(
    ("algo", "env", "message"),
    [
        ("best_response", {}, "share the cells"),
        ("a3", {"load_delay": 2}, "Add env.coupling=load"),
        ("a3", LOAD | {"cost": "gap"}, "log_rate"),
        ("a3", LOAD | {"path": "one.csv"}, "no two users"),
    ],
)
def test_what_cannot_be_shared_is_refused(algo, env, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "one.csv", street(0))
    with pytest.raises(InputError, match=message):
        train(on_logs(algo, env))
