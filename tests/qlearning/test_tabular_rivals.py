"""Each rival on a few steps whose results were worked out by hand. The rate and the discount are both 1/2."""

import pytest
import torch
from helpers import column, make_learner, small

from torchmemq import Observation, Transition


def learner_of(name, streams=1, **own):
    learning = {"rate": 0.5, "rate_power": 0, "initial_value": 0, "ties": "first", "explore_start": 0, "explore_end": 0}
    config = small(
        {"name": name, **own},
        {"name": "mdp", "states": 3, "actions": 2},
        learning=learning,
        gamma=0.5,
        trainer={"streams": streams},
    )
    learner = make_learner(config)[1]
    learner.start(torch.zeros(1, 1))
    return learner


def seen(state, streams=1):
    return Observation(column(*[state] * streams), torch.zeros(1, streams, dtype=torch.bool))


def taught(learner, *steps):
    """Each is a state, an action, a cost and the next state, the same in all streams. Returns the table that is acted on."""
    streams = learner.batch.streams
    for step, (state, action, cost, reached) in enumerate(steps):
        taken = column(*[action] * streams), column(*[float(cost)] * streams)
        learner.learn(Transition(seen(state, streams), *taken, seen(reached, streams)), step)
    return learner.table.values[0, 0]


def with_rows_of_state_1(learner, *rows):
    """The first table is the one that learns."""
    for table, row in zip(learner.ensemble.tables, rows, strict=True):
        table.values[0, 0, 1] = torch.tensor(row)
    learner.table.values[0, 0, 1] = learner.combine(torch.tensor(rows).T)
    learner._choices = type("First", (), {"integers": lambda *_: column(0)})()
    return learner


def test_double_q_values_one_tables_choice_by_the_other():
    learner = with_rows_of_state_1(learner_of("double_q"), [1.0, 2.0], [8.0, 4.0])
    assert taught(learner, (0, 0, 2, 1))[0, 0] == (2 + 8 / 2) / 2 / 2
    assert [float(table.values[0, 0, 0, 0]) for table in learner.ensemble.tables] == [3, 0]


def test_the_bootstrapped_ensemble_values_it_by_the_mean_of_the_others():
    learner = with_rows_of_state_1(learner_of("ensemble_bootstrapped_q", tables=3), [1.0, 2.0], [8.0, 4.0], [12.0, 0.0])
    assert taught(learner, (0, 0, 1, 1))[0, 0] == (1 + 10 / 2) / 2 / 3


def test_maxmin_takes_the_best_of_each_actions_worst():
    learner = with_rows_of_state_1(learner_of("maxmin_q", tables=2), [1.0, 6.0], [8.0, 4.0])
    assert taught(learner, (0, 0, 1, 1))[0, 0] == (1 + 6 / 2) / 2


def test_speedy_adds_the_change_of_the_target_since_the_last_step():
    # Q(1, 0) becomes −4. The next target is then 0, and was 2. One step later both are 0.
    assert taught(learner_of("speedy_q"), (1, 0, -8, 2), (0, 0, 2, 1))[0, 0] == 2 / 2 + (0 - 2) / 2
    assert taught(learner_of("speedy_q"), (1, 0, -8, 2), (2, 0, 0, 2), (0, 1, 4, 1))[0, 1] == 2 / 2


def test_sarsa_learns_from_the_action_that_it_then_takes():
    learner = learner_of("sarsa")
    learner.table.values[0, 0, 1] = torch.tensor([0.0, 8.0])
    learner.explore = lambda *_: column(1)
    assert taught(learner, (0, 0, 2, 1))[0, 0] == (2 + 8 / 2) / 2
    learner.explore = lambda *_: column(0)
    assert [int(learner.choose(seen(state), 1)) for state in (1, 2)] == [1, 0]


@pytest.mark.parametrize(
    ("cut", "streams", "second", "first_pair"),
    [
        (True, 1, (1, 0, 8, 2), 8 / 4 / 2),
        (True, 2, (1, 0, 8, 2), 8 / 4 / 2),
        (True, 1, (1, 1, 10, 2), 0),
        (False, 1, (1, 1, 10, 2), 8 / 4 / 2),
        (False, 1, (2, 0, 8, 2), 0),
    ],
    ids=["greedy", "streams do not add up", "exploring", "not cut", "a new start"],
)
def test_q_lambda_moves_the_pair_before_by_a_quarter_of_the_error(cut, streams, second, first_pair):
    learner = learner_of("q_lambda", streams, trace_decay=0.5, cut_traces=cut)
    learner.table.values[0, 0, 1, 1] = 2
    assert taught(learner, (0, 0, 0, 1), second)[0, 0] == first_pair


def test_dyna_repeats_the_step_that_its_model_has():
    assert taught(learner_of("dyna_q", planning_steps=2), (0, 0, 8, 1))[0, 0] == 4 + 2 + 1
