"""Twins as people have them: functions, families and earlier agents. They help, or do nothing."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from test_safety import log, regret, trained

from benchmarks.textbook import problems
from benchmarks.textbook.runs import stepping_inventory
from benchmarks.textbook.world import live
from torchmemq import MEMQ, Family, InputError, StructureCousin, Twin, compose, train


def coin(chance, prize=1.0):
    """Action 1 moves up a ladder of five with this chance, and the top pays the prize."""

    def step(place, action, rng):
        return min(place + 1, 4) if action and rng.random() < chance else 0, prize * (place == 4), False

    return step


def log_of_coin(count, seed, chance=0.7, prize=1.0):
    random, step = np.random.default_rng(seed), coin(chance, prize)
    state, action = random.integers(5, size=count), random.integers(2, size=count)
    reached, reward, _ = zip(*(step(*pair, random) for pair in zip(state, action, strict=True)), strict=True)
    return log(state, action, np.array(reward) + 0.3 * random.normal(size=count), np.array(reached), False)


def test_a_right_twin_is_followed_from_the_first_step():
    world = problems.cliff(has_toll=False)
    agent = MEMQ(48, 4, twins=[gymnasium.make("CliffWalking-v1")])
    assert [agent.act(state) for state in (36, 24, 25, 35)] == [0, 1, 1, 2]
    assert live(world, 500, 0, agent.act, agent.update) == -1
    assert agent.counts.to_dense()[35, 2].sum() == 500 // 13


def test_a_twin_that_is_wrong_where_it_never_leads_is_found_out():
    world = problems.cliff(has_toll=False)
    assert regret(trained(world, 4000, twins=[Twin(problems.cliff(), samples=3000)]), world) < 1e-6


def test_no_floor_keeps_weight_for_a_wrong_twin():
    world = problems.thermostat()
    agent = trained(world, 1000, twins=[Twin(problems.thermostat(2, 0.05), samples=10_000)])
    assert agent.measures()["move_weight_twin"] < 0.2
    assert regret(agent, world) < 0.05


def test_a_twin_learns_that_the_real_actions_slip():
    world = problems.lake()
    agent = trained(world, 3000, twins=[gymnasium.make("FrozenLake8x8-v1", is_slippery=False)])
    assert agent.measures()["move_weight_twin"] > 0.95
    assert regret(agent, world) < 0.2


def test_twins_add_to_the_default_cousins_and_a_list_of_only_twins_gets_a_warning():
    step = Twin(lambda state, action, rng: (state, float(action), True), samples=12)
    assert MEMQ((2, 3), 2, twins=[step]).cousin_names == ["structure", "twin", "any action"]
    with pytest.warns(UserWarning, match=r"no structure cousin. twins=\[...\] keeps it"):
        MEMQ((2, 3), 2, cousins=[step])


def test_a_function_is_stepped_from_every_pair_and_its_actions_share_their_noise():
    agent = MEMQ(
        (2, 3), 3, twins=[Twin(lambda state, action, rng: (state, state[1] + action + rng.normal(), True), 90)]
    )
    torch.testing.assert_close(agent.q_values.diff(), torch.ones(6, 2))
    assert agent.measures()["twin_samples"] == 90


def test_a_function_gets_real_numbers_from_all_over_their_bin():
    def step(level, action, rng):
        return min(level + 0.1, 2), 0.0 if level < 1 else 1.0, level >= 1

    assert MEMQ(Box(0, 2, (1,)), 1, bins=2, twins=[Twin(step, 2000)]).q_values[0, 0].item() == pytest.approx(
        0.655, abs=0.08
    )


def test_a_family_finds_the_demand_and_nearly_the_optimum_from_200_samples():
    world = problems.inventory()
    agents = [trained(world, 200, twins=[Family(stepping_inventory, demand=(2, 8), samples=30_000)])]
    agents += [trained(world, 200, seed, twins=agents[0]._cousins[1:]) for seed in range(1, 4)]
    assert np.mean([regret(agent, world) for agent in agents]) < 0.08
    assert [agent.measures()["family_demand"] for agent in agents] == pytest.approx([5] * 4, abs=0.6)


def test_a_familys_intervals_hold_the_truth_in_moves_and_in_costs_and_narrow_with_the_samples():
    read = MEMQ(5, 2, twins=[Family(coin, chance=(0.2, 0.95), prize=(0, 3), samples=10_000)])._cousins
    found = [MEMQ(5, 2, twins=read).fit(log_of_coin(200, seed)).measures() for seed in range(20)]
    later = MEMQ(5, 2, twins=read).fit(log_of_coin(4000, 0)).measures()
    for name, truth in (("family_chance", 0.7), ("family_prize", 1)):
        assert sum(each[f"{name}_low"] < truth < each[f"{name}_high"] for each in found) >= 17
        widths = [each[f"{name}_high"] - each[f"{name}_low"] for each in (found[0], later)]
        assert 2 * widths[1] < widths[0] < 0.4


def test_a_family_is_stored_and_copied_with_its_agent():
    def make():
        return MEMQ(5, 2, twins=[Family(lambda chance: coin(chance), chance=(0, 1), samples=500)])

    agent, loaded = make().fit(log_of_coin(300, 0)), make()
    assert [loaded.measures()[f"family_chance{end}"] for end in ("", "_low", "_high")] == [0.5, 0, 1]
    loaded.load_state_dict(agent.state_dict())
    for other in (loaded, copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))):
        assert other.measures() == agent.measures()


def test_on_the_command_line_a_range_makes_a_family(no_yardsticks):
    problem = "env=scheduling", "env.queue=3", "env.channel=2", "runs=1", "trainer.steps=100", "evaluation.count=1"
    result = train(compose("algo=memq", *problem, "cousins.twins=[{arrivals:[{low:0.1,high:0.6},0.2]}]"))
    assert result.metrics["twin_1_arrivals_0"]["mean"] == pytest.approx(0.3, abs=0.05)
    assert any(line.startswith("In the first run, twin 1 finds arrivals_0 = 0.") for line in result.remarks())


def stay(state, action, rng, reward):
    return state, reward, False


def test_on_the_command_line_a_function_is_a_twin(no_yardsticks):
    twin = "cousins.twins=[{step:'test_twins:stay',reward:{low:-2,high:0}}]"
    budget = "runs=1", "trainer.steps=4", "evaluation.count=1", "cousins.twin_samples=72"
    metrics = train(compose("algo=memq", "env=mdp", "env.states=9", twin, *budget)).metrics
    assert metrics["twin_samples"]["mean"] == 8 * 72
    assert -2 < metrics["twin_1_reward"]["mean"] < 0


def test_an_earlier_agents_samples_are_pooled_only_where_they_agree():
    world = problems.inventory()
    same, other = (trained(earlier, 3000, seed=9) for earlier in (world, problems.inventory(8)))
    helped, unhelped = (trained(world, 300, twins=[earlier]) for earlier in (same, other))
    assert helped.measures()["twin_samples"] == unhelped.measures()["twin_samples"] == 3000
    # Some pairs seem contradicted by chance, and how many depends on the path that the run takes.
    assert helped.measures()["pooled_samples"] > 2500
    assert unhelped.measures()["pooled_samples"] == 0
    assert regret(helped, world) < 0.2
    assert helped.counts.sum() == 300


def test_a_pair_that_has_changed_is_left_out_of_the_pool():
    state, random = np.tile(np.arange(200), 40), np.random.default_rng(0)
    earlier = MEMQ(200, 1).fit(log(state, 0, state % 7 + random.normal(size=8000), state, True))
    state = state[:600]
    now = MEMQ(200, 1, twins=[earlier]).fit(
        log(state, 0, state % 7 + random.normal(size=600) + 30 * (state == 0), state, True)
    )
    assert now.q_values[0, 0] > 20
    assert now.measures()["pooled_samples"] > 7500


class Level(gymnasium.Env):
    action_space = gymnasium.spaces.Discrete(1)
    observation_space = Box(0, 20, (1,))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MEMQ(Box(0, 10, (1,)), 1, twins=[Level()]), "18, 20, and the real one cut at 0, 1, "),
        (lambda: MEMQ(5, 2, twins=coin(0.5)), "give a list of simulators"),
        (lambda: Twin(lambda state, action: state), r"step\(observation, action, rng\)"),
        (lambda: MEMQ(5, 2, twins=[lambda *_: (1, 0.0)]), r"step\(0, 0\) returned \(1, 0.0\)"),
        (lambda: MEMQ(5, 2, twins=[lambda *_: (7, 0.0, False)]), "7 is outside its space"),
        (lambda: MEMQ(5, 2, twins=[Twin(lambda *_: (1, np.nan, False), 10)]), "not finite"),
        (lambda: MEMQ(5, 2, twins=[Twin(lambda *_: None, 10)]), "None for every pair"),
        (lambda: MEMQ(5, 2, twins=[Twin(coin(0.5), samples=9)]), "9 samples for 10 pairs"),
        (lambda: Family(coin), "has 0 ranges"),
        (lambda: Family(coin, chance=(1, 0)), "the lower one first"),
        (lambda: Family(coin, chance=0.5), "two finite numbers"),
        (lambda: Family(coin, chanse=(0, 1)), "from chanse"),
        (lambda: MEMQ(5, 2, cousins=[StructureCousin([5])], twins=[Family(lambda x: x, x=(0, 1))]), "source=0.0"),
        (lambda: train(compose("cousins.twins=[{sigma:{low:1,high:2}}]")), "a network's twin takes no range"),
        (lambda: train(compose("algo=memq", "env=scheduling", "cousins.twins=[{gain:{low:2,high:1}}]")), "lower one"),
    ],
)
def test_a_twin_that_cannot_be_used_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
