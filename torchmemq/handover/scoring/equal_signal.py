"""Any rule can save handovers by accepting a weaker signal. So each is set beside the best A3 with as good a signal.

That A3 is chosen on the held-out drives themselves, as one setting for them all, which favours it.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from torchmemq.handover.costs import OUTAGE_DB
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.policies.base import MARGINS_DB, TRIGGER_STEPS, A3Policy
from torchmemq.handover.portable import FILTER_WEIGHTS, Array
from torchmemq.runs.intervals import resampled
from torchmemq.runs.rows import Row

GAP, OUTAGE, HANDOVERS = range(3)
SIGNALS = {"gap": GAP, "outage": OUTAGE}
_ROUNDING = 1e-5


def a3_totals(drives: Drives) -> Iterator[Array]:
    """For each drive, ``[setting, 3]``: the summed dB below the strongest, the steps in outage, and the handovers."""
    points = list(itertools.product(MARGINS_DB, TRIGGER_STEPS))
    margins, triggers = torch.tensor([float(own[0]) for own in points]), torch.tensor([own[1] for own in points])
    signs, gap_db = drives.signs, drives.rsrp_dbm[:, :1] - drives.rsrp_dbm
    in_outage = (drives.sinr_db() < OUTAGE_DB).float()
    scores = [A3Policy(filter_weight=weight).score(signs) for weight in (1.0, *FILTER_WEIGHTS)]
    for steps in drives.drive.argsort(stable=True).split(drives.drive.unique(return_counts=True)[1].tolist()):
        path = signs.user[steps], signs.before[steps]
        by_gap, by_outage = (
            torch.cat([SCANS.totals(*path, score[steps], cost[steps], margins, triggers) for score in scores])
            for cost in (gap_db, in_outage)
        )
        yield torch.stack([by_gap[:, 0], by_outage[:, 0], by_gap[:, 1]], dim=1).float().numpy()


class Frontier:
    """``totals`` has what ``a3_totals`` gives, by run and drive."""

    def __init__(self, totals: Mapping[tuple[int, str], Array], step_s: float) -> None:
        self._units, self._step_s = list(totals), step_s
        # Many settings make the same choices on every drive.
        self._a3 = np.unique(np.stack(list(totals.values())), axis=1)

    def _totals(self, rows: list[Row]) -> Array:
        """``[drive, 1, 3]``."""
        by_unit = {(row["run"], row["drive"]): row for row in rows}
        names = ("db_below_strongest", "outage_share", "handovers_per_minute")
        totals = np.array([[by_unit[unit][name] * by_unit[unit]["weight"] for name in names] for unit in self._units])
        return (totals * [1, 1, self._step_s / 60])[:, None]

    def change(self, rows: list[Row], signal: str, against: list[Row] | None = None) -> dict[str, Any]:
        """The change in handovers from that A3's: −0.2 is a fifth fewer.

        With ``against``, the change from another rule's, each taken as a share of its own A3's.
        """
        rules = [self._totals(own) for own in (rows, against) if own]
        totals = np.concatenate([*rules, self._a3], axis=1)[..., [SIGNALS[signal], HANDOVERS]]
        return resampled(totals.swapaxes(1, 2), _change(len(rules)))


def _change(rules: int) -> Callable[[Array], Array]:
    def of(sums: Array) -> Array:
        """From ``[draw, (signal, handovers), rule or setting]``."""
        signal, handovers = sums[:, 0], sums[:, 1]
        is_as_good = signal[:, None, rules:] <= signal[:, :rules, None] * (1 + _ROUNDING) + _ROUNDING
        shares = handovers[:, :rules] / np.where(is_as_good, handovers[:, None, rules:], np.inf).min(-1)
        return (shares[:, 0] / shares[:, 1] if rules > 1 else shares[:, 0]) - 1

    return of
