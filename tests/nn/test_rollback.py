"""``fit`` and ``update`` are all or nothing, and a long call shows its progress."""

import functools
import signal
import threading

import numpy as np
import pytest
import torch

import torchmemq
from torchmemq import MEMQ, MixedMEMQ
from torchmemq.core import progress
from torchmemq.nn.rollback import uninterrupted


class Failing(torchmemq.Cousin):
    """It raises whatever the class holds."""

    fault = None

    def fit(self, samples):
        if Failing.fault:
            raise Failing.fault

    def predict(self, state, action):
        return torchmemq.Prediction(torch.zeros(len(state)), state[:, None], torch.ones(len(state), 1))


def log(count):
    state = np.arange(count) % 10
    columns = {"observation": state, "action": state % 2, "reward": 1.0 * state, "next_observation": state}
    return columns | {"terminated": state == 9}


def as_team(columns):
    return [{"a": column, "b": column} for column in columns.values()]


def state_of(module):
    return {name: value.tolist() for name, value in module.state_dict().items()}


def alone(**options):
    return MEMQ(10, 3, cousins=[Failing()], **options)


def together(**options):
    return MixedMEMQ({"a": 10, "b": 10}, {"a": 3, "b": 3}, cousins=[Failing()], **options)


def singly(agent):
    agent.update(1, 1, 1.0, 1, False)


CALLS = {
    "fit": (alone, lambda agent: agent.fit(log(300) | {"mask": [1, 1, 0]})),
    "fit, paper": (lambda: alone(weighting="distance"), lambda agent: agent.fit(log(300))),
    "update": (alone, lambda agent: agent.update(**log(300), mask=[1, 1, 0])),
    "update, paper": (lambda: alone(weighting="distance"), lambda agent: agent.update(**log(300))),
    "one update": (alone, singly),
    "team's fit": (together, lambda team: team.fit({"a": log(300), "b": log(300)})),
    "team's update": (together, lambda team: team.update(*as_team(log(300)))),
}


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize(("make", "call"), CALLS.values(), ids=CALLS)
def test_a_call_that_fails_changes_nothing_and_can_be_made_again(make, call, fault, monkeypatch):
    module, undisturbed = make().share_memory(), make()
    for each in (module, undisturbed):
        each.update(*(log(255).values() if isinstance(each, MEMQ) else as_team(log(255))))
    before, shared = state_of(module), module.acting_costs
    monkeypatch.setattr(Failing, "fault", fault)
    with pytest.raises(fault):
        call(module)
    assert state_of(module) == before
    monkeypatch.setattr(Failing, "fault", None)
    call(module)
    call(undisturbed)
    assert state_of(module) == state_of(undisturbed)
    assert module.acting_costs is shared
    assert shared.equal(undisturbed.acting_costs)


def test_ctrl_c_waits_for_short_work():
    done = []

    def work():
        with uninterrupted():
            signal.raise_signal(signal.SIGINT)
            done.append(True)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        signal.signal(signal.SIGINT, before)
    assert done


def test_a_long_fit_shows_progress_and_a_short_one_does_not(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_S", 600)
    MEMQ(10, 3).fit(log(20))
    assert capsys.readouterr().err == ""

    is_shown, describe = threading.Event(), progress.tqdm.set_description_str
    monkeypatch.setattr(progress, "QUIET_S", 0)
    monkeypatch.setattr(progress.tqdm, "__init__", functools.partialmethod(progress.tqdm.__init__, disable=False))
    monkeypatch.setattr(progress.tqdm, "set_description_str", lambda *given: (describe(*given), is_shown.set()))
    monkeypatch.setattr(Failing, "fit", lambda self, samples: is_shown.wait(60))
    alone().fit(log(20))
    assert "fit [00:00]" in capsys.readouterr().err
