"""Training and scoring on another device than the CPU, and under other defaults of torch."""

import copy
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
import torch
from helpers import BY_EVIDENCE, STEPPED, TINY, as_in_the_paper, command, outcome, small
from pretend_device import DEVICE, PretendDevice
from test_conflicts import Islands, random_log, team_for
from test_twins import coin, log_of_coin

import torchmemq
from torchmemq import MEMQ, Batch, Family, MixedMEMQ, StructureCousin, Twin, configure, train
from torchmemq.core.settings import registry
from torchmemq.qlearning.leaders.context import conflicts
from torchmemq.trainer import train_steps

COCHANNEL = TINY | {"nt": 3, "coupling": "cochannel", "alert_db": -60}
HANDOVER = TINY | {"handover_cost": 1}
HARVESTING = {"name": "harvesting", "queue": 2, "battery": 3, "channel": 2}
ACCESS = {"name": "access", "nt": 2, "queue": 2}
BRIEF = {"gamma": 0.5, "trainer": {"steps": 4, "streams": 4}, "learning": {"min_visits": 1}}
BRIEF["evaluation"] = {"count": 1, "states": 16, "aqd_states": 2, "episodes": 2}
BRIEF["estimator"] = {"restart_steps": 2}
REPORTED = BRIEF | {"estimator": {"name": "reported"}}
REAL_GPU = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None
ON_EACH_GPU = pytest.mark.parametrize(
    "device",
    [None, pytest.param(REAL_GPU, marks=pytest.mark.skipif(not REAL_GPU, reason="there is no GPU"))],
    ids=["pretend", "real"],
)


def assert_the_device_changes_nothing(config):
    with PretendDevice() as device:
        result = train(config.model_copy(update={"device": DEVICE.type}))
    assert device.copies
    assert outcome(result) == outcome(train(config))


@pytest.mark.parametrize("algo", STEPPED)
def test_every_algorithm_trains_and_scores_on_the_device(algo, brief_scoring, no_yardsticks, torch_search):
    env = HANDOVER if algo == "hysteresis" else COCHANNEL
    assert_the_device_changes_nothing(configure(algo, env, runs=2, **BRIEF))


@pytest.mark.parametrize(
    "config",
    [
        configure("mixed_memq", TINY, **BRIEF, cousins={"twins": [{"station_error_m": 3}]}, runs=1),
        configure("mixed_memq", HANDOVER | {"coupling": "cochannel"}, **BRIEF, runs=1),
        configure(
            "mixed_memq", COCHANNEL | {"mobility": "waypoint"}, **BRIEF, messages={"loss": 0.3, "delay": 1}, runs=1
        ),
        small("mixed_memq", COCHANNEL, **BRIEF, cousins={"grids_m": [10]}, runs=1),
        as_in_the_paper("mixed_memq", COCHANNEL, **BRIEF, runs=1),
        as_in_the_paper("central_memq", TINY, **BRIEF, runs=1),
        configure("memq", HARVESTING, **BRIEF, cousins={"twins": [{"gain": 2}]}, runs=1),
        small("memq", {"name": "mdp", "states": 9}, **BRIEF, cousins={"backup": "sampled"}, runs=1),
        configure("memq", {"name": "gym", "id": "FrozenLake-v1"}, **BRIEF, runs=1),
        configure("mixed_memq", ACCESS, **REPORTED, runs=1),
        configure("mixed_memq", {"name": "game"}, **REPORTED, runs=1),
        small("mixed_memq", {"name": "pettingzoo", "id": "toy_envs:Doorway"}, **REPORTED),
    ],
    ids=lambda config: f"{config.algo.name}-{config.env.name}",
)
def test_every_kind_of_problem_cousin_and_yardstick_works_on_the_device(config, brief_scoring, torch_search):
    assert_the_device_changes_nothing(config)


@pytest.mark.parametrize(
    ("algo", "env", "most_waits"),
    [
        ("memq", HARVESTING, 1),
        ("memq", {"name": "mdp", "states": 9}, 1),
        ("mixed_memq", COCHANNEL, 0),
        ("mixed_memq", COCHANNEL | {"handover_cost": 1}, 0),
        ("mixed_memq", COCHANNEL | {"nt": 15, "step_m": 5}, 2),
        ("mixed_memq", ACCESS, 1),
        ("mixed_memq", ACCESS | {"nt": 6}, 2),
    ],
)
def test_between_refits_a_step_waits_at_most_twice_and_copies_nothing(algo, env, most_waits):
    config = configure(algo, env, gamma=0.5, estimator={"name": "reported"}, learning={"min_visits": 1})
    with PretendDevice() as device:
        problem = registry.find("env", config.env.name)(config.env, Batch(streams=4, device=DEVICE))
        learner = registry.find("algo", algo).begin(config, problem)
        # There are refits after 16 steps and after 32.
        train_steps(learner, problem, 12, 17)
        for step in range(17, 21):
            device.waits, device.copies = [], []
            train_steps(learner, problem, step, step + 1)
            assert len(device.waits) <= most_waits, device.waits
            assert device.copies == []
        assert learner.memq.acting.values.device == learner.memq.ptt.pairs.head.device == DEVICE
        assert algo == "memq" or learner.policy().joint_hits(problem.observe()).any()


def test_a_run_is_stored_on_one_device_and_goes_on_on_another(tmp_path, no_yardsticks, torch_search):
    config = small("mixed_memq", COCHANNEL, **BY_EVIDENCE, trainer={"steps": 2, "report": False}, runs=1)
    torchmemq.run(config, tmp_path / "here")
    expected = torchmemq.resume(tmp_path / "here", trainer={"steps": 4})
    with PretendDevice():
        torchmemq.run(config.model_copy(update={"device": DEVICE.type}), tmp_path / "there")
        torchmemq.resume(tmp_path / "there", trainer={"steps": 4})
    assert outcome(torchmemq.resume(tmp_path / "there", device="cpu"))[1] == outcome(expected)[1]


def one_agent(**where):
    """It pays to take the action that equals the first part of the observation."""
    agent = MEMQ((2, 3), 2, gamma=0.5, **where)

    def step(number):
        seen = number % 2, number % 3
        action = agent.act(seen)
        agent.update(seen, action, float(action == seen[0]), ((number + 1) % 2, (number + 1) % 3))

    return agent, step


def a_team(**where):
    """It pays to differ."""
    team = MixedMEMQ({"a": 2, "b": 2}, {"a": 2, "b": 2}, gamma=0.5, **where)

    def step(number):
        seen = {"a": number % 2, "b": 0}
        actions = team.act(seen)
        team.update(seen, actions, dict.fromkeys(seen, float(actions["a"] != actions["b"])), seen)

    return team, step


def the_papers_team(**where):
    return a_team(leader="exact", **where)


def table_of(module):
    values = module.q_values
    return values["a"] if isinstance(values, dict) else values


@pytest.mark.parametrize("make", [one_agent, a_team])
def test_a_module_learns_the_same_on_the_device_and_waits_only_for_its_action(make):
    reference, step = make()
    for number in range(135):
        step(number)
    with PretendDevice() as device:
        module, step = make(device=DEVICE)
        for number in range(135):
            device.waits = []
            step(number)
            assert len(device.waits) == 1 or number == 127, device.waits
        assert table_of(module).device == DEVICE
        assert table_of(module).tolist() == table_of(reference).tolist()
        assert module.measures() == reference.measures()
        assert table_of(copy.deepcopy(module).cpu()).equal(table_of(reference))
        assert table_of(reference.to(DEVICE)).equal(table_of(module))


@pytest.mark.parametrize("make", [one_agent, a_team, the_papers_team])
@ON_EACH_GPU
def test_on_a_gpu_a_module_learns_as_on_the_cpu(make, device):
    (reference, step), steps = make(), range(20 if make is the_papers_team else 135)
    for number in steps:
        step(number)
    with nullcontext() if device else PretendDevice():
        module, step = make(device=device or DEVICE)
        for number in steps:
            step(number)
        assert table_of(module).device.type == (device or DEVICE.type)
        torch.testing.assert_close(table_of(copy.deepcopy(module).cpu()), table_of(reference), rtol=1e-3, atol=1e-3)


@contextmanager
def other_defaults():
    torch.set_default_dtype(torch.float64)
    torch.set_default_device("meta")
    try:
        yield
        assert (torch.empty(0).dtype, torch.empty(0).device.type) == (torch.float64, "meta")
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_default_device(None)


def what_a_user_gets(folder):
    config = configure("mixed_memq", COCHANNEL, **BRIEF, runs=1, wandb={"mode": "disabled"})
    found = [outcome(train(config)), outcome(train(configure("memq", HARVESTING, **BRIEF, runs=1)))]
    torchmemq.run(config.model_copy(update={"trainer": config.trainer.model_copy(update={"report": False})}), folder)
    policy = torchmemq.load_policy(folder)
    found += [policy.associate([[0, 0], [10, 0], [10, 10]]), torchmemq.evaluate(folder)]
    found += [path.read_text() for path in torchmemq.export_csv(policy, folder / "policy.csv")]
    model = torchmemq.FiniteModel.build([0, 1], [0, 0], [1, 0], [1, 1], [[1.0], [2.0]])
    network = torchmemq.NetworkParallelEnv(config)
    found += [torchmemq.solve(model, 0.5).values.tolist(), str(network.reset(seed=0))]
    for module, step in (one_agent(), a_team()):
        for number in range(130):
            step(number)
        found += [table_of(copy.deepcopy(module)).tolist(), table_of(module).dtype, module.measures()]
    return found


def test_torchs_default_dtype_and_device_change_no_result_and_are_left_as_they_were(tmp_path, no_yardsticks):
    with other_defaults():
        found = what_a_user_gets(tmp_path / "other")
    assert found == what_a_user_gets(tmp_path / "usual")


def test_the_module_can_be_imported_under_another_default_device(tmp_path):
    program = "import torch, torchmemq; torch.set_default_device('meta'); print(torchmemq.MEMQ(2, 2).q_values.device)"
    assert command("-c", program, cwd=tmp_path).stdout == "cpu\n"


@ON_EACH_GPU
def test_on_a_gpu_it_learns_as_on_the_cpu(device, no_yardsticks):
    """A GPU rounds otherwise, so the runs part ways. They must end about as well."""
    for algo, env in (("mixed_memq", COCHANNEL), ("memq", HARVESTING)):
        config = small(algo, env, **BY_EVIDENCE, runs=1, trainer={"steps": 16, "streams": 128})
        untrained, *_, expected = (row["regret"] for row in train(config).rows)
        with nullcontext() if device else PretendDevice():
            found = train(config.model_copy(update={"device": device or DEVICE.type})).rows[-1]["regret"]
        assert found < expected + (untrained - expected) / 5 < untrained


def test_a_family_a_slipping_twin_and_an_earlier_agent_work_on_the_device():
    def q_values(device):
        earlier = MEMQ(5, 2).fit(log_of_coin(300, 1))
        twins = [Family(coin, chance=(0, 1), samples=200), Twin(coin(1.0), 10), earlier]
        agent = MEMQ(5, 2, cousins=[StructureCousin([5])], twins=twins, device=device)
        return agent.fit(log_of_coin(300, 0)).q_values.cpu()

    with PretendDevice():
        there = q_values(DEVICE)
    torch.testing.assert_close(there, q_values("cpu"))


def test_a_cautious_fit_and_its_assessment_work_on_the_device():
    random = np.random.default_rng(0)
    seen, action = random.integers(3, size=(400, 2)), (random.random(400) < 0.2).astype(int)
    log = {"observation": seen, "action": action, "reward": action + random.normal(size=400), "terminated": action > 0}
    log["next_observation"] = np.roll(seen, -1, 0)

    def figures(device):
        answer = MEMQ((3, 3), 2, 0.1, [], device=device).assess(log, logger=lambda _: 0)
        team = MixedMEMQ({0: (3, 3), 1: (3, 3)}, {0: 2, 1: 2}, 0.1, device=device).fit({0: log, 1: log}).eval()
        return [
            *answer.interval,
            *answer.agent.q_values.cpu().flatten().tolist(),
            *team.act({0: (1, 1), 1: (1, 1)}).values(),
        ]

    with PretendDevice():
        there = figures(DEVICE)
    assert there == pytest.approx(figures("cpu"), rel=1e-3, abs=1e-3)


def test_a_team_learns_and_searches_its_graph_on_the_device(monkeypatch):
    """The pretend device is slow, so the annealing is short."""
    monkeypatch.setattr(conflicts, "SWEEPS", 2)
    monkeypatch.setattr(conflicts, "_schedule", conflicts._schedule.__wrapped__)
    log = random_log(env := Islands(10), 200)

    def actions(device):
        team = team_for(env, gamma=0, device=device)
        team.update(*log)
        return team.eval().act(dict.fromkeys(env.agents, (3,))), len(team.conflicts)

    with PretendDevice():
        there = actions(DEVICE)
    assert there == actions("cpu")
