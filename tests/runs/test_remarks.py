"""A setting has an effect or gets a remark, and a message names its cause."""

import resource

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import TINY, outcome, small

from torchmemq import MEMQ, InputError, configure, train
from torchmemq.cli.job import print_parts
from torchmemq.core.compute.resources import free_bytes
from torchmemq.core.settings.base import merged
from torchmemq.core.settings.registry import imported
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.oracles import handover
from torchmemq.runs.unused import unused_settings

COCHANNEL = TINY | {"coupling": "cochannel", "alert_db": -100}
ACCESS = {"name": "access", "nt": 2, "channels": 1, "queue": 2}


@pytest.mark.parametrize(
    ("algo", "env", "name", "value", "has_effect"),
    [
        ("sarsa", ACCESS, "cousins.replay", 3, False),
        ("sarsa", ACCESS, "learning.rate", 0.1, True),
        ("random", ACCESS, "learning.explore_end", 0.1, False),
        ("memq", {"name": "mdp", "states": 4}, "cousins.passes", 8, False),
        ("memq", {"name": "mdp", "states": 4}, "cousins.common_buffer", False, False),
        ("memq", ACCESS, "cousins.common_buffer", False, True),
        ("memq", ACCESS, "learning.min_visits", 5, False),
        ("scq", COCHANNEL, "cousins.grids_m", [10], True),
        ("scq", COCHANNEL, "estimator.merge", False, False),
        ("mixed_memq", COCHANNEL, "messages.loss", 0.5, True),
        ("mixed_memq", COCHANNEL, "estimator.guess_radius_m", 30, False),
        ("central_memq", COCHANNEL, "cousins.grids_m", [10], True),
        ("central_memq", COCHANNEL, "learning.rate", 0.3, False),
    ],
)
def test_a_setting_is_said_to_have_no_effect_just_when_it_has_none(
    brief_scoring, algo, env, name, value, has_effect, no_yardsticks
):
    group, _, setting = name.partition(".")
    estimator = {"estimator": {"name": "reported"}} if "name" in env else {}
    settings = small(algo, env, runs=1, trainer={"steps": 16}, cousins={"models": []}, **estimator).to_dict()
    before, after = (train(configure(**own)) for own in (settings, merged(settings, {group: {setting: value}})))
    assert (outcome(before) != outcome(after)) == has_effect
    assert any(name in remark and "no effect" in remark for remark in after.remarks()) != has_effect


@pytest.mark.parametrize("env", ["wireless", "logs", "cellular", "harvesting", "access"])
def test_the_defaults_get_no_such_remark(env):
    algos = ("a3", "handover_memq") if env in ("logs", "cellular") else ("memq", "iq", "random", "central_memq")
    assert [unused_settings(configure(algo, env), []) for algo in algos] == [[]] * len(algos)


def test_a_discount_that_float32_cannot_hold_gets_a_warning(no_yardsticks):
    assert any("float32" in line for line in train(small("iq", {"name": "game"}, gamma=0.99999)).remarks())
    with pytest.warns(UserWarning, match="float32"):
        MEMQ(2, 2, gamma=0.99999)


class Dial(gymnasium.Env):
    """It pays for the setting 2, edits its action, and has an empty mask when its three steps are over."""

    observation_space, action_space = spaces.Discrete(1), spaces.MultiDiscrete([3])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return 0, {}

    def step(self, action):
        action -= 2
        self.age += 1
        return 0, float(action[0] == 0), False, self.age == 3, {"action_mask": np.full(3, self.age < 3, np.int8)}


gymnasium.register("Dial-v0", Dial)


def test_an_environment_may_edit_its_action_and_end_on_an_empty_mask(no_yardsticks):
    assert train(small("iq", {"name": "gym", "id": "Dial-v0"})).metrics["episode_reward"]["mean"] == 3


def test_a_module_that_lacks_a_package_is_told_from_one_that_is_not_found(tmp_path, monkeypatch):
    (tmp_path / "needy.py").write_text("import no_such_package.part")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="it needs the package no_such_package, which is missing"):
        imported("env.cost", "needy:cost")
    with pytest.raises(InputError, match="PYTHONPATH"):
        imported("env.cost", "no_such_package.part:cost")


def test_a_limit_on_the_address_space_counts_as_one_on_memory(monkeypatch):
    import psutil

    used = psutil.Process().memory_info().vms
    monkeypatch.setattr(
        psutil.Process, "rlimit", lambda _, kind: (used + 10**8, -1) if kind == resource.RLIMIT_AS else None
    )
    assert free_bytes(torch.device("cpu")) <= 10**8


def test_with_one_station_the_optimum_takes_no_value_iteration(monkeypatch):
    from torchmemq import Batch

    env = small(env={"nt": 2, "size_m": 20, "stations": [[0, 0, 90]], "handover_cost": 1}).env
    scene = WirelessNetwork(env, Batch()).scene.exact()
    monkeypatch.setattr(handover, "MAX_ITERATIONS", 0)
    cost, q = (handover.DynamicProgramme(scene, gamma)._after[0, ..., 0] for gamma in (0.0, 0.9))
    walk = handover.walk_matrix(scene.grid)
    torch.testing.assert_close(q, cost + 0.9 * walk @ q @ walk.T)


def test_orders_that_will_get_no_weight_are_named_before_the_training(capsys):
    print_parts(configure("memq", {"name": "harvesting"}, cousins={"orders": [3]}))
    assert "cousins.orders gets no weight" in capsys.readouterr().out
