"""A handover rule of your own: stay on a cell for longer, the better it served in training.

python train.py --config-dir examples env=logs algo=sticky
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import torchmemq


class Sticky(torchmemq.HandoverRule):
    def __init__(self, margin_db: float = 6.0, bonus_db: float = 3.0) -> None:
        self.margin_db, self.bonus_db = margin_db, bonus_db
        self.reliability: dict[str, float] = {}

    def fit(self, drives: torchmemq.Drives) -> None:
        """A cell is reliable if, whenever it was the strongest, it tended still to be so ten steps later."""
        led, still_led = Counter[str](), Counter[str]()
        for path in drives.paths():
            strongest = [next(iter(step.rsrp_dbm)) for step in path]
            for cell, later in zip(strongest, strongest[10:], strict=False):
                led[cell] += 1
                still_led[cell] += cell == later
        self.reliability = {cell: still_led[cell] / led[cell] for cell in led}

    def decide(self, rsrp_dbm: Mapping[Any, float], position: Any = None, serving: Any = None, user: Any = None) -> Any:
        score = {cell: level + self.bonus_db * self.reliability.get(cell, 0) for cell, level in rsrp_dbm.items()}
        best = max(score, key=score.__getitem__)
        if serving in score and score[best] <= score[serving] + self.margin_db:
            return serving
        return best
