"""Handover rules as a user would write them."""

from typing import ClassVar

import torchmemq


class PlainA3(torchmemq.HandoverRule):
    def decide(self, rsrp_dbm, position=None, serving=None, user=None):
        best = max(rsrp_dbm, key=rsrp_dbm.get)
        if serving in rsrp_dbm and rsrp_dbm[best] <= rsrp_dbm[serving] + 3:
            return serving
        return best


class Spy(torchmemq.HandoverRule):
    """Keeps all that it is given."""

    made: ClassVar[list] = []

    def fit(self, drives):
        self.drives, self.calls = drives, []
        Spy.made.append(self)

    def decide(self, rsrp_dbm, position=None, serving=None, user=None):
        self.calls.append((dict(rsrp_dbm), position, serving, user))
        return min(rsrp_dbm)


class Faulty(torchmemq.HandoverRule):
    def __init__(self, fault):
        self.fault, self.steps = fault, 0
        assert fault != "constructor"

    def fit(self, drives):
        assert self.fault != "fit", "no\nluck"

    def decide(self, rsrp_dbm, position=None, serving=None, user=None):
        self.steps += 1
        if self.steps < 5:
            return min(rsrp_dbm)
        return rsrp_dbm["z"] if self.fault == "raise" else self.fault
