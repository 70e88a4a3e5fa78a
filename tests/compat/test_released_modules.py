"""The ``state_dict``s and pickles that release cbb5baa wrote open whole, and go on learning."""

import pickle

import pytest
import torch
from helpers import RELEASES
from released_modules import CONTINUED_TO, MODULES, STORED_AFTER, tables_of
from safetensors.torch import load_file
from tensordict import TensorDict

from torchmemq.nn.state import with_float64

STORED = RELEASES["cbb5baa"] / "modules"


def from_state_dict(name):
    module = MODULES[name][0]()
    module.load_state_dict(torch.load(STORED / f"{name}.pt"))
    return module


def from_pickle(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("load", [from_state_dict, from_pickle])
@pytest.mark.parametrize("name", MODULES)
def test_a_stored_module_has_its_values_and_goes_on_as_it_would_have(name, load):
    module, (make, step), expected = load(name), MODULES[name], load_file(STORED / f"{name}.safetensors")
    found = {f"stored/{agent}": table for agent, table in tables_of(module).items()}
    for number in range(STORED_AFTER, CONTINUED_TO):
        step(module, number)
    found |= {f"continued/{agent}": table for agent, table in tables_of(module).items()}
    if name == "memq_powers":
        assert module.epsilon == 0.3
        torch.testing.assert_close(found, expected, rtol=0, atol=5e-3)
        return
    # What is read is planned anew from the samples, and the planner has changed. So it must be as if never stored.
    never_stored = make()
    if name == "mixed_memq":
        # The release kept too little to learn a context from, so its team goes on with the others' same action.
        assert module.conflicts is None
        never_stored._learning.leader.finder.learns = False
    for number in range(CONTINUED_TO):
        step(never_stored, number)
    if (name, load) != ("memq_twin", from_pickle):
        # The release pickled an earlier agent without its counts, so that twin cannot be pooled.
        torch.testing.assert_close(tables_of(module), tables_of(never_stored), rtol=0, atol=5e-3)


def test_a_pickled_agent_that_was_made_from_one_hot_specs_writes_one_hot_actions():
    # All that the release kept of the specs was this flag.
    agent = from_pickle("memq")
    vars(agent._actions).update(is_one_hot=True, _name="")
    action = pickle.loads(pickle.dumps(agent))(TensorDict(observation=torch.tensor([2, 1])))["action"]
    assert sorted(action.tolist()) == [0, 1]


@pytest.mark.parametrize("load", [from_state_dict, from_pickle])
@pytest.mark.parametrize("name", MODULES)
def test_a_stored_module_keeps_every_tensor_that_it_had(name, load):
    stored, loaded = torch.load(STORED / f"{name}.pt"), with_float64(load(name).state_dict())
    assert (stored.pop("learned.format"), loaded["learned.format"]) == (1, 2)
    assert [key for key, tensor in stored.items() if not loaded[key].equal(tensor)] == []
