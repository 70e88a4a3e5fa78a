"""The ``state_dict``s and pickles that release cbb5baa wrote open whole, and go on learning."""

import pickle

import pytest
import torch
from helpers import RELEASES
from released_modules import CONTINUED_TO, MODULES, STORED_AFTER, tables_of
from safetensors.torch import load_file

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
    module, step, expected = load(name), MODULES[name][1], load_file(STORED / f"{name}.safetensors")
    found = {f"stored/{agent}": table for agent, table in tables_of(module).items()}
    for number in range(STORED_AFTER, CONTINUED_TO):
        step(module, number)
    found |= {f"continued/{agent}": table for agent, table in tables_of(module).items()}
    # Planning stops within a thousandth of the values' spread.
    torch.testing.assert_close(found, expected, rtol=0, atol=5e-3)
