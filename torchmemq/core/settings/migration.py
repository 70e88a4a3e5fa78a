"""Brings the settings that an earlier release stored up to today's, so that they mean what they meant then."""

from collections.abc import Mapping
from typing import Any

AS_FIRST_RELEASED: dict[str, dict[str, Any]] = {
    "learning": {"gamma": None, "ties": "first", "tuned_for": "auto", "joint_table": "exact", "joint_table_kwargs": {}},
    "cousins": {
        "grids_m": [],
        "shrink": 3.0,
        "refresh_samples": 1,
        "passes": 0,
        "models": [],
        "twins": [],
        "twin_samples": 100_000,
        "parts": None,
    },
    "evaluation": {"spacing": "even"},
    "estimator": {"merge": False, "kwargs": {}},
    "messages": {"loss": 0.0, "delay": 0},
}
"""Settings that stored runs may lack, with the values that those runs were made under."""
_OF_OUTSIDE_ENVS = {"mask_form": "joint", "seed_every": 1, "bins": None, "exact_integers": False}
ENVS_AS_FIRST_RELEASED: dict[str, dict[str, Any]] = {
    "gym": _OF_OUTSIDE_ENVS,
    "pettingzoo": _OF_OUTSIDE_ENVS | {"context": None, "contexts": 3},
    "sites": {
        "time_unit": "auto",
        "trace_together": False,
        **dict.fromkeys(("columns", "sheet", "centre", "within_m", "where", "alert_db", "assumed_exponent")),
    },
    "wireless": {"alert_db": None, "assumed_exponent": None},
    "logs": {"split": "folds", "technology": None, "operator": None, "keep_apart": False, "reuse_m": None},
}


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return stored settings with those that were added since. Every reader of stored settings goes through this."""
    groups = AS_FIRST_RELEASED | {"env": ENVS_AS_FIRST_RELEASED.get(stored["env"]["name"], {})}
    whole = {**stored, **{group: added | stored.get(group, {}) for group, added in groups.items()}}
    if "messages" not in stored and whole["learning"]["joint_table"] == "auto":
        whole["learning"]["joint_table"] = _table_as_released(stored)
    return whole


def _table_as_released(stored: Mapping[str, Any]) -> str:
    """Return what ``auto`` stood for before there were settings for messages."""
    algo, coupling = stored["algo"]["name"], stored["env"].get("coupling")
    if algo not in ("mixed_memq", "scq", "central_memq") and ":" not in algo:
        return "auto"
    return {None: "exact", "aggregate": "auto" if algo == "central_memq" else "general"}.get(coupling, "auto")


def with_our_parts(planned: Mapping[str, Any]) -> dict[str, Any]:
    """Return a job of a sweep that was planned before the paper's parts became the default, with the parts of then."""
    learning, cousins = dict(planned.get("learning", {})), dict(planned.get("cousins", {}))
    learning["joint_table"] = learning.get("joint_table") or "auto"
    if planned.get("algo", {}).get("name") in ("memq", "mixed_memq"):
        cousins["weighting"] = cousins.get("weighting") or "evidence"
    return {**planned, "learning": learning, "cousins": cousins}
