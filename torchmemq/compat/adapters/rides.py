"""Measures of a ride, whose first argument had another name."""

from torchmemq.compat.adapters import taking_also
from torchmemq.handover.scoring import crowds, drives

ping_pongs = taking_also(lambda own, split, within_s: [own, split, within_s], drives.ping_pongs)
swings = taking_also(lambda own, split, within_s: [own, split, within_s], crowds.swings)
