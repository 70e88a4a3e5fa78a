"""The table of claims, which had two columns of settings."""

from torchmemq.compat.adapters import taking_also
from torchmemq.qlearning.study import claims

claims_table = taking_also(
    lambda literal, default: [{"found": {"paper": literal, "default": default}}], claims.claims_table
)
