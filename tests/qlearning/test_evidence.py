"""Cousins that count by evidence: the structure cousin, twins, the smooth cousin, and the plan on their blend."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import BY_EVIDENCE, FOREST, STATIONS, TINY, make_env, make_learner, outcome, run_steps, small
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmemq
from torchmemq import MEMQ, FiniteModel, InputError, Prediction, StructureCousin, Twin, compose, configure, train
from torchmemq.qlearning.cousins.link_map import LinkMap
from torchmemq.qlearning.envs.factored import model_of
from torchmemq.qlearning.oracles.solver import random_values
from torchmemq.qlearning.tables.finite_model import random_graph
from torchmemq.runs.experiment import evaluation_steps

SMALL_HARVESTING = {"name": "harvesting", "queue": 6, "battery": 4, "channel": 3}
QUIET = {"report": False}


def dense(model):
    states, actions = model.cost.shape
    moves = torch.sparse_csr_tensor(
        model.first, model.next_state, model.probability, (states * actions, states), check_invariants=True
    )
    return moves.to_dense().view(states, actions, states).numpy()


def log_of(model, count, seed=0):
    random, (states, actions) = np.random.default_rng(seed), model.cost.shape
    state, action = random.integers(states, size=count), random.integers(actions, size=count)
    reached = (dense(model).cumsum(-1)[state, action] < random.random((count, 1))).sum(-1).clip(max=states - 1)
    reward = -model.cost.numpy()[state, action]
    return {"observation": state, "action": action, "reward": reward, "next_observation": reached, "terminated": False}


def test_q_reaches_q_star_although_the_twin_is_wrong():
    real, wrong = random_graph(6, 2, 3, seed=0), random_graph(6, 2, 3, seed=1)
    q_star = torchmemq.solve(real, 0.8).q
    errors = [
        (MEMQ(6, 2, 0.8, [Twin(wrong)]).fit(log_of(real, count)).q_values + q_star).abs().max()
        for count in (10, 200_000)
    ]
    assert errors[1] < 0.02 < 0.2 < errors[0]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.5, 0.99]))
def test_a_perfect_twin_among_wrong_ones_takes_the_weight_and_gives_q_star(seed, gamma):
    real = random_graph(200, 3, 3, seed)
    twins = [Twin(random_graph(200, 3, 3, seed + 1)), Twin(real, name="right")]
    agent = MEMQ(200, 3, gamma, twins).fit(log_of(real, 200, seed))
    assert min(agent.measures()[f"{half}_weight_right"] for half in ("move", "cost")) > 0.99
    assert agent.cousin_names[int(agent.weights[1:].argmax())] == "right"
    assert (-agent.q_values).numpy() == pytest.approx(torchmemq.solve(real, gamma).q.numpy(), rel=0.03, abs=0.01)


def test_a_single_sample_of_each_action_is_enough_to_choose():
    agent = MEMQ(3, 2, gamma=0.9)
    agent.update([0, 0, 1, 2], [0, 1, 0, 0], [0.0, 0, -5, 5], [1, 2, 0, 0], [False, False, True, True])
    assert agent.eval().act(0) == 1
    assert agent.q_values[0, 1] > agent.q_values[0, 0] + 0.1


class Memoriser(torchmemq.Cousin):
    """Right about every pair that it was fitted to, and wrong about any other."""

    def fit(self, samples):
        self.next_state, self.cost = (
            torch.zeros(samples.states, 2, dtype=torch.long),
            torch.full((samples.states, 2), 9.0),
        )
        self.next_state[samples.state, samples.action] = samples.next_state
        self.cost[samples.state, samples.action] = samples.cost

    def predict(self, state, action):
        return Prediction(self.cost[state, action], self.next_state[state, action, None], torch.ones(len(state), 1))


@pytest.mark.parametrize("cousin", [Memoriser(), StructureCousin([5, 6, 5])], ids=lambda cousin: cousin.name)
def test_no_cousin_is_weighed_on_samples_that_it_was_fitted_to(cousin):
    """On a graph without chance, a cousin can learn each pair by heart, and that says nothing of any other."""
    measures = MEMQ(150, 2, cousins=[cousin]).fit(log_of(random_graph(150, 2, 1, 0), 30_000)).measures()
    assert measures[f"move_weight_{cousin.name}"] < 0.05 > measures["move_weight_any_action"]
    assert measures[f"cost_weight_{cousin.name}"] < 0.5


def test_the_structure_cousin_carries_steps_jumps_ends_and_costs_over_to_states_it_never_saw():
    """A walk in which x or y goes up, never both. The third part copies the action, and action 2 ends the episode."""
    random = np.random.default_rng(0)
    x, y, last, action = (random.integers(size, size=3000) for size in (8, 8, 3, 3))
    east = random.random(3000) < np.where(action == 0, 0.9, 0.2)
    reached = np.stack([x + east, y + ~east, action], -1)
    log = np.stack([x, y, last], -1), action, -(2.0 * x + action), reached, action == 2
    agent, cousin = MEMQ((20, 20, 3), 3), StructureCousin((20, 20, 3))
    agent.update(*log)
    cousin.fit(torchmemq.Samples(*agent._learning.caught_up().ptt.transitions(0), 1200, 3))
    cost, next_state, chance = cousin.predict(agent.state_of([[15, 12, 1]] * 3), torch.arange(3))

    def chance_of(state):
        return (chance * (next_state == state)).sum(-1).tolist()

    assert cost.tolist() == pytest.approx([30, 31, 32], abs=0.1)
    assert chance_of(agent.state_of([16, 12, 0])) == pytest.approx([0.9, 0, 0], abs=0.05)
    assert chance_of(agent.state_of([15, 13, 1])) == pytest.approx([0, 0.8, 0], abs=0.05)
    assert chance_of(-1) == pytest.approx([0, 0, 1], abs=0.02)


def test_on_scheduling_it_beats_the_real_samples_alone_and_the_tuned_rule_and_says_so(tmp_path):
    result = torchmemq.run(
        compose("algo=memq", "env=scheduling", "runs=1", "trainer.steps=128", "wandb.mode=disabled"), tmp_path
    )
    others = {
        name: own["relative_regret"]["mean"]
        for name, own in result.summary()["yardsticks"].items()
        if name != "optimum"
    }
    assert result.metrics["relative_regret"]["mean"] < 0.06 < 0.5 < others["real samples alone"]
    assert others["max_weight"] < 0.1
    assert [row["step"] for row in result.rows] == [0, 1, 2, 4, 8, 16, 32, 64, 128]
    assert result.rows[0]["move_weight_structure"] == 0 < 0.9 < result.rows[-1]["move_weight_structure"]
    assert any(line.startswith("With its cousins its relative_regret is") for line in result.remarks())
    assert {"cousin_weights.png", "policy.png"} <= {path.name for path in tmp_path.rglob("*.png")}


@pytest.mark.parametrize("env", [SMALL_HARVESTING, {"name": "scheduling", "queue": 2, "channel": 2}])
def test_a_wireless_problem_steps_as_its_model_says(env):
    world = make_env(small("memq", env), streams=20_000)
    moves, cost = dense(world.model()), world.model().cost.numpy()
    counts, paid = np.zeros_like(moves), np.zeros_like(cost)
    for step in range(20):
        world.state = world.batch.generator("anywhere").integers(len(cost), step, 20_000, 1)
        taken = world.advance(world.batch.generator("any").integers(cost.shape[1], step, 20_000, 1))
        pair = taken.observation.state.flatten(), taken.action.flatten()
        np.add.at(counts, (*pair, taken.next.state.flatten()), 1)
        np.add.at(paid, pair, taken.cost.flatten().numpy())
    assert np.abs(counts / counts.sum(-1, keepdims=True) - moves).max() < 0.06
    assert np.abs(paid / counts.sum(-1) - cost).max() < 0.4


def test_harvesting_has_the_chances_worked_out_by_hand():
    """From a queue of 1, a battery of 2 and the best channel, at power 1: delivered, and nothing else happens."""
    model = model_of(configure("memq", "harvesting").env)
    state, after = (1 * 10 + 2) * 6 + 5, (0 * 10 + 1) * 6 + 5
    assert dense(model)[state, 1, after] == pytest.approx((1 - np.exp(-(10**0.6))) * 0.55 * 0.5 * 0.8)
    assert model.cost[state, 1] == pytest.approx(0.2 + 0.3)


def test_random_choice_is_worth_what_a_linear_solve_says():
    action, state, reached = np.indices(FOREST["P"].shape).reshape(3, -1)
    model = FiniteModel.build(state, action, reached, FOREST["P"].ravel(), FOREST["R"])
    expected = np.linalg.solve(np.eye(3) - 0.9 * FOREST["P"].mean(0), FOREST["R"].mean(1))
    assert random_values(model, 0.9).numpy() == pytest.approx(expected)


def test_a_twin_that_lacks_an_effect_guides_the_structure_cousin_and_lowers_the_regret(no_yardsticks, monkeypatch):
    lacking = "cousins.twins=[{leak:0,burst:0,arrival:0.6,harvest:0.35}]"
    budget = "runs=2", "trainer.steps=32", "trainer.streams=50", "evaluation.count=1"
    config = compose("algo=memq", "env=harvesting", *budget, lacking)
    guided = train(config)
    assert any(line.startswith("The twins guided the structure cousin") for line in guided.remarks())
    monkeypatch.setattr("torchmemq.qlearning.cousins.guidance.Guidance.applied", lambda _, chances, *rest: chances)
    regret, unguided = (result.metrics["relative_regret"]["mean"] for result in (guided, train(config)))
    assert regret < 0.1
    assert regret < unguided / 2


def test_on_the_command_line_a_useless_twin_loses_its_weight_and_the_run_says_so():
    twins = {"twins": [{"graph_seed": 5}, {}], "weighting": "evidence"}
    result = train(small("memq", {"name": "mdp", "states": 300}, cousins=twins, runs=1))
    assert result.metrics["relative_regret"]["mean"] < 0.02
    assert "These lost their weight, as they added nothing to the others: twin 1." in result.remarks()
    assert sum("The state has no parts" in line for line in result.remarks()) == 1


@pytest.mark.parametrize("has_model", [True, False])
def test_a_gymnasium_twin_knows_of_a_goal_that_no_real_sample_has_reached(has_model):
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    agent = MEMQ(16, 4, 0.9, [Twin(lake if has_model else gym.Wrapper(lake), samples=3000)])
    agent.update([0, 0, 4, 1], [1, 2, 1, 2], [0.0] * 4, [4, 1, 8, 2])
    assert agent.q_values[0].max().item() == pytest.approx(0.9**5, rel=0.1)
    assert (agent.measures().get("twin_samples"), agent.counts.sum()) == (None if has_model else 3000, 4)


def test_an_agent_a_stored_run_and_a_sampled_problem_are_twins(tmp_path, monkeypatch, no_yardsticks):
    graph, real = {"name": "mdp", "states": 40, "successors": 2}, random_graph(40, 4, 2, 0)
    torchmemq.run(small("memq", graph, trainer=QUIET | {"streams": 256}), tmp_path)
    for source in (MEMQ(40, 4).fit(log_of(real, 20_000)), tmp_path):
        agent = MEMQ(40, 4, cousins=[Twin(source)]).fit(log_of(real, 30, seed=1))
        assert (-agent.q_values).numpy() == pytest.approx(torchmemq.solve(real, 0.95).q.numpy(), rel=0.08)
    monkeypatch.setattr("torchmemq.qlearning.envs.mdp.FiniteMdp.model", lambda env: None)
    env, learner = make_learner(
        small("memq", graph, cousins={"weighting": "evidence", "twins": [{}], "twin_samples": 6400})
    )
    run_steps(env, learner, 16)
    assert (learner.measures()["twin_samples"], learner.measures()["move_weight_twin_1"] > 0.9) == (6400, True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MEMQ(16, 4, cousins=[Twin(gym.make("Taxi-v4"))]), "500 states and 6 actions, .* has 16 and 4"),
        (lambda: MEMQ(5, 2, cousins=[Twin(random_graph(6, 2, 2, 0))]), "6 states and 2 actions, .* has 5 and 2"),
        (lambda: MEMQ(5, 2, cousins=[Twin("nowhere")]), "nowhere"),
        (lambda: Twin(3), "source=3"),
        (lambda: MEMQ(12, 2, cousins=[StructureCousin([5, 2])]), "10 states, and the problem has 12"),
        (lambda: train(compose("algo=memq", "env=mdp", "cousins.twins=[{states:9}]")), "9 states .* has 1,000"),
        (lambda: train(compose("algo=memq", "env=scheduling", "cousins.twins=[{gane:2}]")), "mean cousins.twins.gain"),
        (lambda: train(compose("cousins.twins=[{step_m:5}]")), "cousins.twins.step_m: there is no such setting"),
        (lambda: compose("env=harvesting", "env.queue=1000", "env.battery=1000"), "the limit is 2,000,000"),
    ],
)
def test_what_does_not_fit_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_smooth_fit_finds_the_nearer_station_where_it_has_no_sample():
    points = torch.cartesian_prod(torch.arange(41.0), torch.arange(41.0))
    true = torch.cdist(points, torch.tensor([[5.0, 8], [33, 30]])).add(5).log().flatten()
    links = LinkMap(points, torch.arange(2).expand(len(points), 2), torch.ones(len(points), 2, dtype=torch.bool))
    random = torch.Generator().manual_seed(0)
    link, level = torch.randperm(len(true), generator=random)[:600], torch.randint(3, (600,), generator=random)
    target = true[link] + 2.0 * level + 0.05 * torch.randn(600, generator=random)
    fit = links.fit(link, level, 4, target, torch.ones(600))
    assert (fit.of_link.view(-1, 2).argmin(-1) != true.view(-1, 2).argmin(-1)).float().mean() < 0.02
    assert fit.of_level.diff().tolist() == pytest.approx([2, 2, 0], abs=0.03)
    assert (fit.held_out - target).std() > (fit.of_link[link] + fit.of_level[level] - target).std()


def test_on_a_fine_grid_the_smooth_cousin_pays_in_the_txs_tables_and_in_the_leaders():
    env = {"nt": 4, "stations": STATIONS, "step_m": 2.5}
    config = small(
        env=env, runs=1, trainer={"steps": 20, "streams": 32}, evaluation={"count": 1, "states": 512}, **BY_EVIDENCE
    )
    for alert_db in (0, -100):
        result = train(config.model_copy(update={"env": config.env.model_copy(update={"alert_db": alert_db})}))
        alone = result.summary()["yardsticks"]["real samples alone"]["agent_ape"]["mean"]
        assert result.metrics["agent_ape"]["mean"] < alone / 2, alert_db


def test_on_a_network_the_real_samples_alone_are_pooled_too_so_that_no_cousin_takes_the_credit():
    result = train(small("memq", {"nt": 2, "stations": STATIONS}, runs=1, trainer={"streams": 2048}, **BY_EVIDENCE))
    assert result.summary()["yardsticks"]["real samples alone"]["agent_ape"]["mean"] < 0.02


def test_on_a_network_the_samples_believe_the_twin_whose_stations_are_right(no_yardsticks):
    twins = {"weighting": "evidence", "models": [], "twins": [{"station_error_m": 30}, {}, {"power_mw": 300}]}
    metrics = train(small("memq", {"nt": 3, "stations": STATIONS}, cousins=twins)).metrics
    assert metrics["cost_weight_twin_2"]["mean"] > 0.6
    assert metrics["agent_ape"]["mean"] < 0.1


@pytest.mark.parametrize(
    ("algo", "env"),
    [("memq", SMALL_HARVESTING), ("mixed_memq", TINY), ("memq", {"name": "gym", "id": "FrozenLake-v1"})],
)
def test_chunks_resuming_and_blocks_change_nothing(algo, env, no_yardsticks, monkeypatch):
    config = small(algo, env, trainer={"steps": 40}, **BY_EVIDENCE)
    whole = outcome(train(config, chunk_size=1))

    class Resumes(torchmemq.Listener):
        def progressed(self, chunk, done):
            if 14 < chunk.step < 30:
                fresh = type(chunk)(config, chunk.env.batch)
                fresh.load_state_dict({name: value.clone() for name, value in chunk.state_dict().items()})
                chunk.learner, chunk.env = fresh.learner, fresh.env

    monkeypatch.setattr(type(make_learner(config)[1]), "train_fused", lambda *_: False)
    assert outcome(train(config, Resumes())) == whole


@pytest.mark.parametrize(
    ("algo", "cousins", "words"),
    [
        ("memq", {"orders": [3]}, "cousins.orders gets no weight"),
        ("memq", {"backup": "sampled"}, "cousins.backup had no effect"),
        ("memq", {"weighting": "distance"}, "cousins=lasting keeps it"),
        ("central_memq", {}, "cousins.weighting=evidence had no effect"),
        ("iq", {"twins": [{}]}, "cousins.twins=[{}] had no effect"),
    ],
)
def test_a_setting_without_effect_gets_a_remark(algo, cousins, words, no_yardsticks):
    config = small(algo, {"name": "mdp", "states": 9}, cousins={"weighting": "evidence"} | cousins, runs=1)
    assert any(words in line for line in train(config).remarks())


def test_a_learning_rate_gets_a_remark_where_nothing_learns_by_steps(no_yardsticks):
    def said(**settings):
        return " ".join(train(small("memq", {"name": "mdp", "states": 9}, runs=1, **settings)).remarks())

    assert "learning.rate had no effect" in said(learning={"rate": 0.5}, **BY_EVIDENCE)
    assert "learning.rate" not in said(**BY_EVIDENCE) + said(learning={"rate": 0.5})


def test_the_papers_weighting_brings_the_papers_cousins_and_evaluations_are_spaced_by_powers():
    assert compose("cousins.weighting=distance") == compose("cousins=powers")
    assert (compose("env=cochannel").cousins.weighting, compose("experiment=paper").cousins.weighting) == (
        "evidence",
        "distance",
    )
    assert evaluation_steps(compose("trainer.steps=100")) == [0, 1, 2, 4, 8, 16, 32, 64, 100]
    assert evaluation_steps(compose("trainer.steps=100", "evaluation.count=2")) == [0, 8, 100]
    assert evaluation_steps(compose("trainer.steps=100", "evaluation.count=2", "evaluation.spacing=even")) == [
        0,
        50,
        100,
    ]
