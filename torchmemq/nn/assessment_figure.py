"""The picture of an ``Assessment``."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.assessment import PolicyMaps
from torchmemq.nn.spaces import Array, Space
from torchmemq.qlearning.envs.external.bins import centre
from torchmemq.runs.report.figures import label_log_axis, panels, plain


def _value(space: Space, part: int, index: float, _: Any = None) -> str:
    """Write the value that a part has at an index: a whole number, or the centre of a bin."""
    edges, index = space.edges[part], int(np.clip(index, 0, space.codec.sizes[part] - 1))
    return f"{centre(index, edges):.3g}" if edges else str(space.codec.starts[part] + index)


def figure_of(maps: PolicyMaps, parts: tuple[int, int], title: str) -> Figure:
    (observations, actions), labels = maps.spaces, [plain(label) for label in maps.labels]
    sizes = observations.codec.sizes
    if len(sizes) < 2:
        raise InputError("The observation has no parts, so there is no map to draw. Read changes.")
    if len(set(parts)) != 2 or not set(parts) <= set(range(len(sizes))):
        raise InputError(f"parts={parts!r}: give two different numbers from 0 to {len(sizes) - 1}.")
    others = [part for part in range(len(sizes)) if part not in parts]
    at_others = maps.visits.reshape(sizes).sum(tuple(parts))
    held = np.unravel_index(at_others.argmax(), at_others.shape)

    def sliced(by_state: Array) -> Any:
        return by_state.reshape(sizes).transpose(*others, parts[1], parts[0])[held]

    is_lacking, is_changed = sliced(maps.visits == 0), sliced((maps.action != maps.logged_action) & (maps.visits > 0))
    figure, axes = panels(3, 3, (4.0, 3.8))
    colours: dict[str, Any] = {
        "cmap": colormaps["viridis"].resampled(actions.size),
        "origin": "lower",
        "aspect": "auto",
    }
    colours["norm"] = BoundaryNorm(np.arange(actions.size + 1) - 0.5, actions.size)
    axes[0].imshow(np.ma.array(sliced(maps.logged_action), mask=is_lacking), **colours)
    chosen = axes[1].imshow(sliced(maps.action), **colours)
    axes[1].plot(*np.nonzero(is_changed)[::-1], "o", markersize=2.5, color="white", markeredgecolor="black", mew=0.4)
    bar = figure.colorbar(chosen, ax=axes[:2], label=labels[-1], ticks=MaxNLocator(integer=True))
    bar.minorticks_off()
    if len(actions.codec.sizes) == 1:
        bar.ax.yaxis.set_major_formatter(partial(_value, actions, 0))
    most = max(10, int(maps.visits.max()))
    visits = np.ma.array(sliced(maps.visits), mask=is_lacking)
    counted = axes[2].imshow(visits, cmap="copper_r", norm=LogNorm(1, most), origin="lower", aspect="auto")
    label_log_axis(figure.colorbar(counted, ax=axes[2], label="samples").ax.yaxis, 1, most)

    names = "The logger (blank: not in the log)", "The new policy (dots: changed)", "Samples"
    for panel, name in zip(axes, names, strict=True):
        panel.set(title=name, xlabel=labels[parts[0]], ylabel=labels[parts[1]])
        panel.grid(False)
        for axis, part in zip((panel.xaxis, panel.yaxis), parts, strict=True):
            axis.set_major_locator(MaxNLocator(7, integer=True))
            axis.set_major_formatter(partial(_value, observations, part))
    where = (f"{labels[part]} = {_value(observations, part, index)}" for part, index in zip(others, held, strict=True))
    figure.suptitle(title + f"\nShown at {', '.join(where)}" * bool(others))
    return figure
