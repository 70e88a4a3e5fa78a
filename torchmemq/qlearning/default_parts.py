"""On the paper's network, the paper's parts are the default. Elsewhere ours are."""

from collections.abc import Mapping
from typing import Any, ClassVar

PAPERS_PARTS: Mapping[str, Mapping[str, Any]] = {
    "cousins": {"weighting": "distance"},
    "learning": {"joint_table": "exact"},
    "estimator": {"merge": False},
}
"""The same as ``cousins=powers leader=exact estimator=most_confident``."""


def _gives_models(given: Mapping[str, Any]) -> bool:
    """Models and twins are for our method. The options that have the paper's weights list no models, which is no choice."""
    lists_models = given.get("cousins.models") is not None and given.get("cousins.weighting") is None
    return lists_models or any(given.get(f"cousins.{name}") for name in ("models", "twins", "parts"))


class FollowsThePaper:
    """The base of the four algorithms that the paper compares, so that a sweep gives them all the same parts."""

    cousin_defaults: ClassVar[Mapping[str, Any]]

    @classmethod
    def default_parts(cls, problem: Any, env: Any, given: Mapping[str, Any]) -> Mapping[str, Mapping[str, Any]]:
        if env.name != "wireless" or problem.regime(env) != "aggregate":
            return {}
        # The paper's parts learn nothing from the paper's budget, and that preset is there to show that ours do.
        if given.get("learning.tuned_for") == "paper_budget" or _gives_models(given):
            return {}
        # Where only the leader has cousins, they go with the leader.
        has_local_cousins = "weighting" in cls.cousin_defaults
        has_papers_leader = given.get("learning.joint_table") in (None, "exact")
        return PAPERS_PARTS if has_local_cousins or has_papers_leader else {}
