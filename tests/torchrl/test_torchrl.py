"""Our networks under TorchRL, and TorchRL's policies under our oracle."""

import csv

import pytest
import torch
from drive_logs import on_logs, problem
from helpers import ROOT, STATIONS, make_env, outcome, small
from reference import joint_cost
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import check_env_specs
from torchrl.objectives.value import GAE

import torchmemq
from torchmemq import InputError, NetworkTorchEnv, compose, train
from torchmemq.handover.drives import total_cost
from torchmemq.runs.report.comparison import write_comparison
from torchmemq.torchrl.crowd_copies import CrowdCopies

ACTION, SEEN = ("agents", "action"), ("agents", "observation")
NETWORKS = [
    "env=wireless",
    "env=cochannel network=6x4",
    "env=handover",
    "env=sites env.nt=12",
    "env=logs env.coupling=load",
]


def acting(rule, *keys):
    return TensorDictModule(rule, [("agents", key) for key in keys], [ACTION])


@pytest.mark.parametrize("network", NETWORKS)
def test_specs_hold_and_the_collector_and_gae_run(network):
    config = compose(*network.split())
    for batch_size in ((), (2, 3)):
        check_env_specs(NetworkTorchEnv(config, batch_size=batch_size, episode_steps=4))
    env = NetworkTorchEnv(config, batch_size=3, episode_steps=4)
    (batch,) = Collector(env, None, frames_per_batch=30, total_frames=30)
    assert batch["next", "truncated"].sum() >= 6
    assert not batch["next", "terminated"].any()
    assert batch[SEEN].abs().max() < 10
    critic = TensorDictModule(torch.nn.Linear(batch["state"].shape[-1], 1), ["state"], ["state_value"])
    advantage = GAE(gamma=0.0, lmbda=0.9, value_network=critic)(batch)["advantage"]
    assert torch.allclose(advantage + batch["state_value"], batch["next", "agents", "reward"].sum(-2), atol=1e-4)


def test_rewards_are_minus_the_costs_and_seeds_fix_the_paths():
    config = small(env={"nt": 3, "stations": STATIONS, "coupling": "cochannel"})
    env, paths = NetworkTorchEnv(config, batch_size=4), []
    for seed in (1, 1, 2):
        env.set_seed(seed)
        paths.append(env.rollout(5, acting(lambda mask: mask.long().argmax(-1), "action_mask")))
    assert [torch.equal(paths[0][SEEN], own[SEEN]) for own in paths[1:]] == [True, False]
    for step in paths[0].reshape(-1):
        cost = joint_cost(config.env, STATIONS, step["agents", "position"].numpy() * 10, step[ACTION].tolist())
        assert -float(step["next", "reward"]) == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize(("network", "key"), [("env=handover", "position"), (NETWORKS[-1], "position_m")])
def test_a_partial_reset_leaves_the_other_copies_alone(network, key):
    env = NetworkTorchEnv(compose(*network.split()), batch_size=2)
    now = env.step_mdp(env.rand_step(env.reset()))
    before = now["agents", key].clone()
    env.reset(now.set("_reset", torch.tensor([[True], [False]])))
    after = env._copies.shown()[key]
    assert [torch.equal(*pair) for pair in zip(before, after, strict=True)] == [False, True]


def test_played_logs_cost_what_the_evaluator_says_and_loads_come_late():
    (split,) = problem(on_logs(env={"coupling": "load", "load_delay": 2})).splits
    played, paid, heard = CrowdCopies(split, split.test, split.test.cost, 1.0, 1, torch.device("cpu")), 0.0, []
    for _ in played.steps[:-1]:
        heard.append(bool(played.shown()["load"].any()))
        paid += float(played.step(torch.ones(1, played.agents, dtype=torch.long))[0].sum())
    assert paid == pytest.approx(
        float(total_cost(split.test, split.test.cost, 1.0, torch.ones_like(split.test.drive)).sum())
    )
    assert heard[:4] == [False, False, False, True]


@pytest.mark.parametrize("coupling", ["aggregate", "cochannel"])
def test_a_torchrl_policy_is_scored_as_the_rule_that_it_follows(coupling):
    config = small("nearest", {"stations": STATIONS, "coupling": coupling, "handover_cost": 0.5}, runs=1)
    nearest = acting(lambda seen: seen[..., 2:5].argmax(-1), "observation")
    assert torchmemq.score(nearest, config)["regret"] == train(config).metrics["regret"]["mean"]
    with pytest.raises(InputError, match="whole numbers from 0 to 2"):
        torchmemq.score(acting(lambda seen: seen[..., 0], "observation"), config)


def test_it_is_scored_on_held_out_crowds_and_may_remember(monkeypatch):
    monkeypatch.setattr("torchmemq.handover.problems.base.LogProblem.yardsticks", classmethod(lambda *_: ()))
    config = on_logs("strongest", {"coupling": "load"}, runs=1)
    strongest = train(config).metrics["cost"]["mean"]
    assert torchmemq.score(acting(lambda cell: cell[..., 0] * 0, "cell"), config)["cost"] == pytest.approx(strongest)
    counts = []

    def counting(cell, count):
        counts.append(count := torch.zeros(len(cell)) if count is None else count)
        return cell[..., 0] * 0, count + 1

    torchmemq.score(TensorDictModule(counting, [("agents", "cell"), "count"], [ACTION, ("next", "count")]), config)
    assert [float(own) for own in counts[:3]] == [0, 1, 2]


def test_the_released_step_has_the_keys_that_value_estimators_need():
    env = make_env(small("iq", {"name": "gym", "id": "FrozenLake-v1", "episode_steps": 3}), streams=200)
    steps = []
    for _ in range(3):
        now = env.current()
        steps.append(env.step(now.set(ACTION, torch.ones_like(now["agents", "state"]))))
    path = torch.stack(steps, -1)
    done, terminated, truncated = (path["next", key] for key in ("done", "terminated", "truncated"))
    assert terminated.any()
    assert truncated.any()
    assert torch.equal(done, terminated ^ truncated)
    assert path["next", "agents", "reward"].shape == path["next", "agents", "done"].shape == (1, 200, 3, 1)
    critic = TensorDictModule(lambda state: state.float(), [("agents", "state")], ["state_value"])
    assert GAE(gamma=0.9, lmbda=0.9, value_network=critic)(path)["advantage"].shape == (1, 200, 3, 1)


@pytest.mark.parametrize("algo", ["Mappo", "Qmix"])
def test_the_example_beats_random_and_joins_a_comparison(algo, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    own = {"name": f"deep_rivals:{algo}", "steps_per_batch": 2, "reuse": 4, "rate": 0.01}
    trainer = {"steps": 40, "streams": 125, "report": False}
    config = small(own, {"stations": STATIONS}, runs=1, trainer=trainer, evaluation={"states": 512})
    result = torchmemq.run(config, tmp_path / "deep")
    assert result.metrics["regret"]["mean"] < 0.4 * result.summary()["yardsticks"]["random"]["regret"]["mean"]
    if algo == "Mappo":
        assert outcome(torchmemq.resume(tmp_path / "deep")) == outcome(result)
        write_comparison([tmp_path / "deep"], tmp_path, "regret")
        assert own["name"] in {
            row["series"] for row in csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines())
        }


@pytest.mark.parametrize(
    "env", [{"nt": 4, "mobility": "waypoint", "handover_cost": 1}, {"name": "logs", "coupling": "load"}]
)
def test_a_copy_that_is_masked_out_of_a_step_stays_as_it_was(env):
    env = NetworkTorchEnv(torchmemq.configure("exact", env), batch_size=3, episode_steps=2)
    seen = env.reset()
    first = seen[SEEN].clone()
    for _ in range(2):
        stepped = env.step(env.rand_action(seen).set("_step", torch.tensor([True, False, True])))
        seen = env.step_mdp(stepped)
    assert [torch.equal(*pair) for pair in zip(first, seen[SEEN], strict=True)] == [False, True, False]
    assert (stepped["next", "reward"][:, 0] == 0).tolist() == (~seen["done"][:, 0]).tolist() == [False, True, False]


def test_a_rollout_until_all_are_done_waits_for_a_copy_that_began_later():
    env = NetworkTorchEnv(batch_size=2, episode_steps=4)
    env.rollout(2)
    start = env.reset(TensorDict({"_reset": torch.tensor([[False], [True]])}, [2]))
    path = env.rollout(20, tensordict=start, auto_reset=False, break_when_all_done=True, break_when_any_done=False)
    assert path["next", "done"][..., 0].tolist() == [[False, True, True, True], [False, False, False, True]]


def test_it_has_a_reward_key_and_its_data_follow_its_device():
    from torchrl.envs import RewardSum, TransformedEnv

    env = NetworkTorchEnv(batch_size=2, device="cpu")
    path = TransformedEnv(env, RewardSum(in_keys=[env.reward_key])).rollout(3)["next", "agents"]
    assert torch.allclose(path["episode_reward"][:, -1], path["reward"].sum(1))
    assert {own.device.type for own in NetworkTorchEnv().to("meta").reset().values(True, True)} == {"meta"}
