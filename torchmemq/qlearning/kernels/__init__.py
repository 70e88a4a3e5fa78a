"""The primitives that Q-learning is built from. ``core.kernels`` says how each has two forms."""

from torchmemq.core.kernels.dispatch import Kernels

GROUPS, MDP, REGRESSION, SEARCH = (
    Kernels(f"{__name__}.fused.{module}") for module in ("groups", "mdp", "regression", "search")
)
"""Those that have no torch form."""
