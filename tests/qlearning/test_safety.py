"""Our local learner explores by itself, believes the real samples, and costs no more than what it has seen."""

import gymnasium
import numpy as np
import pytest
import torch
from helpers import small
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmemq
from benchmarks.textbook import problems
from benchmarks.textbook.rivals import Counting
from benchmarks.textbook.world import Outcome, World, live
from torchmemq import MEMQ, InputError, Prediction, compose, train
from torchmemq.runs.cousin_verdict import warnings_of_harm


def trained(world, samples, seed=0, **options):
    agent = MEMQ(world.observation_space, world.action_space, world.gamma, seed=seed, **options)
    live(world, samples, seed, agent.act, agent.update)
    return agent


def regret(agent, world):
    return world.regret(agent.q_values.argmax(1).numpy())


def log(observation, action, reward, next_observation, terminated):
    action, reward = (np.broadcast_to(column, len(observation)) for column in (action, reward))
    return dict(locals())


@pytest.mark.parametrize(
    ("make", "samples", "most_regret"),
    [
        (lambda: problems.lock(80), 12_000, 0.02),
        (problems.river, 4000, 0.02),
        (problems.needle, 3000, 0.1),
        (problems.bandits, 4000, 0.02),
    ],
    ids=["lock", "river", "needle", "bandits"],
)
def test_it_finds_a_hidden_reward_with_no_setting(make, samples, most_regret):
    world = make()
    assert max(regret(trained(world, samples, seed), world) for seed in range(3)) < most_regret


def test_the_command_line_opens_a_lock_too(tmp_path, no_yardsticks):
    places = np.arange(25)
    moves, rewards = np.zeros((2, 25, 25)), np.zeros((25, 2))
    moves[places % 2, places, (places + 1) % 25] = moves[1 - places % 2, places, 0] = rewards[24, 0] = 1
    np.savez(tmp_path / "lock.npz", P=moves, R=rewards, start=np.eye(25)[0])
    budget = "runs=1", "trainer.steps=2000", "trainer.streams=1", "evaluation.count=1", "env.episode_steps=1000"
    result = train(compose("algo=memq", "env=mdp", f"env.path={tmp_path / 'lock.npz'}", *budget))
    assert result.metrics["ape"]["mean"] == 0
    assert compose("algo=memq", "env=mdp", "cousins=powers").learning.explore_end == 0.5


def test_a_hope_that_fails_is_given_up_at_once():
    agent, tried = MEMQ(1, 6), []
    agent.update([0] * 128, [0] * 128, [1.0] * 128, [0] * 128, True)
    for _ in range(5):
        tried.append(agent.act(0))
        agent.update(0, tried[-1], 0.0, 0, True)
    assert sorted(tried) == [1, 2, 3, 4, 5]


def test_one_pair_that_differs_is_believed():
    state, action = np.divmod(np.tile(np.arange(256), 30), 4)
    reward = ((state == 28) & (action == 1)) + 0.1 * np.random.default_rng(0).normal(size=len(state))
    assert MEMQ((8, 8), 4).fit(
        log(np.stack(np.divmod(state, 8), -1), action, reward, np.zeros((7680, 2), int), True)
    ).q_values[28, 1].item() == pytest.approx(1, abs=0.1)


def test_a_toll_that_the_twin_lacks_is_soon_avoided():
    world = problems.cliff()
    agent = trained(world, 600, twins=[gymnasium.make("CliffWalking-v1")])
    assert regret(agent, world) < 1e-6
    assert agent.counts.to_dense()[30, 1].sum() < 10


def test_one_pair_that_leads_elsewhere_than_the_twin_says_is_believed():
    state = np.tile(np.arange(100), 5)
    ring = torchmemq.FiniteModel.build(
        np.arange(100), np.zeros(100, int), (np.arange(100) + 1) % 100, np.ones(100), np.ones((100, 1))
    )
    agent = MEMQ(100, 1, twins=[ring]).fit(log(state, 0 * state, -1.0, (state + 1) % 100, state == 50))
    assert agent.q_values[50, 0] > -5
    assert agent.q_values[51, 0] < -19


def test_the_greedy_policy_takes_no_action_on_no_evidence():
    """Every step costs, so an untried action would look as good as any if it were worth the mean."""
    random = np.random.default_rng(0)
    state, reached = random.integers(40, size=(2, 300))
    agent = MEMQ(40, 5).fit(log(state, state % 5, -1.0 - state, reached, False))
    assert agent.q_values.argmax(1).equal(torch.arange(40) % 5)


def test_in_states_never_seen_the_greedy_actions_vary_and_every_way_to_ask_agrees():
    agent = MEMQ(200, 4).fit(log(np.zeros(8, int), np.arange(8) % 4, -1.0, np.zeros(8, int), False)).eval()
    choice = agent.q_values.argmax(1)
    assert choice.bincount(minlength=4).min() > 25
    assert [agent.act(state) for state in range(200)] == agent.act(np.arange(200)).tolist() == choice.tolist()
    assert agent.q_values[1:].diff().abs().max() < 1e-5


def test_a_reward_for_ending_is_not_lent_to_an_action_that_goes_on():
    """Action 0 stays for nothing. The others end the episode, and half of the time pay 1."""
    state, action = np.divmod(np.tile(np.arange(800), 2), 8)
    reward = (action > 0) * np.random.default_rng(0).integers(2, size=len(state)) * (state % 2)
    agent = MEMQ(100, 8).fit(log(state, action, reward.astype(float), state, action > 0))
    assert agent.q_values.max() < 1.01


def test_it_is_as_good_as_counting_where_no_cousin_knows_the_moves():
    world = problems.inventory(as_index=True)
    rivals = [Counting(world, seed, 0.1) for seed in range(3)]
    for seed, rival in enumerate(rivals):
        live(world, 8000, seed, rival.act, rival.update)
    counting = np.mean([world.regret(rival.choice()) for rival in rivals])
    assert np.mean([regret(trained(world, 8000, seed), world) for seed in range(3)]) < counting + 0.1


def test_the_real_samples_alone_are_plain_counting():
    world = problems.replacement()
    agent, rival = MEMQ(40, 2), Counting(world, 0, 1.0)
    live(world, 1500, 0, rival.act, lambda *sample: (agent.update(*sample), rival.update(*sample)))
    choice, is_seen = rival.choice(), agent.counts.to_dense().sum((1, 2)) > 0
    assert agent.q_tables[0].argmax(1)[is_seen].tolist() == choice[is_seen].tolist()


def three_steps(shift):
    rewards = np.random.default_rng(0).integers(8, size=(3, 4, 3)) / 8

    def outcomes(state, action):
        reached = (state[0] + 1, (state[1] + action) % 4) if state[0] < 2 else None
        return [Outcome(1, reached, rewards[state][action] + shift)]

    return World((3, 4), 3, outcomes, [(0, n) for n in range(4)], as_index=True)


@settings(max_examples=6)
@given(st.integers(-100, 100), st.integers(0, 100))
def test_a_constant_added_to_all_rewards_changes_no_choice_and_no_value_exceeds_a_return(shift, seed):
    plain, shifted = (trained(three_steps(added), 600, seed) for added in (0, shift))
    assert shifted.q_values.argmax(1).equal(plain.q_values.argmax(1))
    assert plain.q_values.max() <= 3


def test_a_rare_and_large_cost_does_not_ruin_a_run():
    world = problems.streaming()
    assert max(regret(trained(world, 4000, seed), world) for seed in range(4)) < 0.2


def test_an_action_whose_effect_is_plain_is_learned_although_the_regression_is_collinear():
    world = problems.thermostat()
    assert max(regret(trained(world, 1000, seed), world) for seed in range(4)) < 0.1


def test_a_cousin_that_goes_on_from_its_last_fit_earns_nothing_on_noise():
    class Remembering(torchmemq.Cousin):
        saved = ("counts",)

        def __init__(self):
            self.counts = torch.full((200, 2, 200), 1e-3)

        def fit(self, samples):
            self.counts[samples.state, samples.action, samples.next_state] += samples.count
            samples.cost.zero_()

        def predict(self, state, action):
            rows = self.counts[state, action]
            return Prediction(
                torch.zeros(len(state)), torch.arange(200).expand_as(rows), rows / rows.sum(-1, keepdim=True)
            )

    agent, draw = MEMQ(200, 2, gamma=0.5, cousins=[Remembering()]), np.random.default_rng(0).integers
    for _ in range(3):
        agent.fit(log(draw(200, size=300), draw(2, size=300), np.ones(300), draw(200, size=300), False))
    assert agent.weights[1] < 0.1
    assert agent.q_values.amax(1).mean().item() == pytest.approx(2, abs=0.01)


def test_a_large_space_is_planned_only_near_its_samples():
    class Counted(torchmemq.StructureCousin):
        def predict(self, state, action):
            asked.append(len(state))
            return super().predict(state, action)

    asked, random = [], np.random.default_rng(0)
    seen = random.integers(3, 6, size=(300, 5))
    reached = seen + random.integers(-1, 2, size=seen.shape)
    agent = MEMQ((10,) * 5, 2, cousins=[Counted()]).fit(
        log(seen, random.integers(2, size=300), -seen[:, 0], reached, False)
    )
    assert 0 < sum(asked) < 5000
    assert agent.q_values.isfinite().all()


def test_one_long_row_does_not_lengthen_the_others():
    states = 20_000
    state = np.concatenate([np.arange(states), np.zeros(states, int)])
    reached = np.concatenate([(np.arange(states) + 1) % states, np.arange(states)])
    agent = MEMQ(states, 2, gamma=0.5).fit(
        log(np.tile(state, 2), np.repeat([0, 1], 2 * states), 1.0, np.tile(reached, 2), False)
    )
    model = next(agent._learning.memq.models(also=True)).mixture.blended
    assert len(model.next_state) <= 4 * states


def test_what_cannot_fit_is_refused_before_it_starts():
    with pytest.raises(InputError, match="GB are free"):
        MEMQ(2**24, 2**16)


def test_a_run_that_ends_worse_than_counting_or_than_random_choice_says_so():
    def said(ours, name="relative_regret"):
        yardsticks = [
            {"rule": rule, "run": 0, name: value} for rule, value in (("real samples alone", 0.5), ("random", 1))
        ]
        return [line.split(".")[0] for line in warnings_of_harm([{"step": 9, "run": 0, name: ours}], yardsticks)]

    worse = "Warning: it ended worse than the same real samples alone", "Warning: it ended worse than random choice"
    assert (said(0.505), said(0.7), said(3)) == ([], [worse[0]], list(worse))
    assert said(0.7, "reward") == [worse[1]]


def test_the_warning_reaches_the_user_and_counting_stands_beside_a_run_without_cousins():
    without = {"weighting": "distance", "orders": [], "backup": "sampled", "pool_actions": False, "replay": 0}
    config = small(
        "memq", {"name": "mdp", "states": 30}, runs=1, cousins=without, learning={"rate": 1, "rate_power": 0}
    )
    assert any(line.startswith("Warning: it ended worse than the same real") for line in train(config).remarks())
