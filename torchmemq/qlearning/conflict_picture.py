"""The picture of the conflicts that a leader has learned."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import shortest_path

from torchmemq.runs.report import figures
from torchmemq.runs.report.page import Section

MOST_LABELLED = 50


def _places(strength: Any) -> Any:
    """Lay the agents out by classical scaling of their distances in the graph, so that neighbours lie close."""
    hops = shortest_path(strength != 0, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(len(hops)) - 1 / len(hops)
    sizes, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    angle = 2 * np.pi * np.arange(len(hops)) / len(hops)
    # Agents with the same neighbours would otherwise hide each other.
    return axes[:, -2:] * np.sqrt(sizes[-2:].clip(min=0)) + 0.15 * np.stack([np.cos(angle), np.sin(angle)], 1)


def sections(result: Any) -> list[Section]:
    """Draw the first run's graph, if its leader has one."""
    tensors = result.policy().tensors if result.metrics.get("conflicts", {}).get("mean") else {}
    if not len(tensors.get("leader.conflicts.victim", ())):
        return []
    agents, _, actions = tensors["spaces"].tolist()
    victim, cause, of_conflict = (
        tensors[f"leader.conflicts.{name}"].numpy() for name in ("victim", "cause", "strength")
    )
    strength = np.zeros((agents, agents))
    np.maximum.at(strength, (victim // actions, cause // actions), of_conflict.clip(min=1e-9))

    figure, (network, matrix) = figures.panels(2, size=(5.0, 4.4))
    places, pairs = _places(strength), np.argwhere(np.triu(mutual := np.maximum(strength, strength.T)))
    widths = 0.3 + 2.5 * mutual[tuple(pairs.T)] / mutual.max()
    network.add_collection(LineCollection(list(places[pairs]), linewidths=widths, color="0.45"))
    is_labelled = agents <= MOST_LABELLED
    network.scatter(
        places[:, 0], places[:, 1], s=200 if is_labelled else 8, color="white", edgecolor=figures.colour(0), zorder=2
    )
    for agent, place in enumerate(places if is_labelled else ()):
        network.annotate(str(agent), place, ha="center", va="center", fontsize=8)
    network.set(title="The graph", aspect="equal")
    network.set_axis_off()

    shown = matrix.imshow(np.ma.masked_equal(strength, 0), cmap="viridis_r", vmin=0, interpolation="nearest")
    matrix.set(
        title="The strongest conflict of each pair", xlabel="Agent that disturbs", ylabel="Agent that is disturbed"
    )
    matrix.locator_params(integer=True)
    matrix.grid(False)
    figure.colorbar(shown, ax=matrix, label="Discounted loss", shrink=0.8)
    text = f"The {len(victim):,} conflicts that the first run has learned. The places come from the graph alone."
    return [Section("Who disturbs whom", text, figure=figure, file="conflicts")]
