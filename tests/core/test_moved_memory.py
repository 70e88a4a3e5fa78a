"""torch moves a tensor's memory when it is sent to another process. Nothing may go on using the old place."""

from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from helpers import TINY, column, make_learner, run_steps, small

from torchmemq import DenseTable, InputError, train
from torchmemq.core.storage.stateful import Stateful
from torchmemq.handover.portable import Networks


def table_of(*values):
    table = DenseTable(torch.ones(1, 1, 1, len(values), dtype=torch.bool), 1)
    table.values[0, 0, 0] = torch.tensor(values)
    assert table.least_value(column(0)).item() == min(values)
    return table


@pytest.mark.parametrize(
    "move",
    [
        lambda table: table.values.share_memory_(),
        lambda table: setattr(table.values, "data", table.values.clone()),
        lambda table: setattr(table, "values", torch.nn.Parameter(table.values.clone())),
    ],
)
def test_a_table_is_read_and_written_where_it_now_is(move):
    table = table_of(1.0, 2.0)
    move(table)
    table.values.detach()[0, 0, 0, 1] = -5.0
    assert table.least_value(column(0)).item() == -5
    table.write(column(0), column(0), column(7.0))
    assert table.values.flatten().tolist() == [7, -5]


def test_a_policy_that_was_sent_to_another_process_answers_as_before():
    trained = train(small("memq", {"name": "mdp", "states": 4000}, trainer={"streams": 256}, runs=1)).policy()
    before = [trained.act(state) for state in range(0, 4000, 20)]
    ForkingPickler.dumps(trained)
    assert trained.policy.local.values.is_shared()
    trained.policy.local.values.neg_()
    assert [trained.act(state) for state in range(0, 4000, 20)] != before
    trained.policy.local.values.neg_()
    assert [trained.act(state) for state in range(0, 4000, 20)] == before


@pytest.mark.parametrize(("algo", "env"), [("mixed_memq", TINY), ("memq", {"name": "gym", "id": "FrozenLake-v1"})])
def test_training_goes_on_alike_after_all_its_state_has_moved(algo, env):
    states = []
    for moves in (False, True):
        world, learner = make_learner(small(algo, env))
        run_steps(world, learner, 30)
        for tensor in (learner.state_dict() | world.state_dict()).values() if moves else ():
            tensor.share_memory_()
        for step in range(30, 60):
            learner.update(world.advance(learner.act(world.observe(), step)), step)
        states.append({name: value.tolist() for name, value in (learner.state_dict() | world.state_dict()).items()})
    assert states[0] == states[1]


def test_a_handover_policy_keeps_no_view_of_its_stored_tensors():
    stored = {"layer.0.0": torch.ones(1, 2, 1), "layer.0.1": torch.ones(1, 1, 1)}
    assert not np.shares_memory(Networks.restore(stored).layers[0][0], stored["layer.0.0"].numpy())


class Part(Stateful):
    saved = ("share", "total", "later", "array", "network")

    def __init__(self):
        self.share, self.total, self.later = 0.0, 0, None
        self.array, self.network = np.zeros(2), torch.nn.Linear(2, 1)


def test_whatever_a_users_part_may_save_comes_back_exactly():
    part, fresh = Part(), Part()
    part.share, part.total, part.later, part.array = 0.1, 2.5, torch.arange(3), np.array([0.3, 0.7, 0.9])
    fresh.load_state_dict(part.state_dict())
    assert (fresh.share, fresh.total, fresh.later.tolist(), fresh.array.tolist()) == (
        0.1,
        2.5,
        [0, 1, 2],
        [0.3, 0.7, 0.9],
    )
    assert fresh.network.weight.equal(part.network.weight)
    part.later = "text"
    with pytest.raises(InputError, match="later is a str, which cannot be saved"):
        part.state_dict()
