"""The picture of a problem whose state has parts: the learned policy beside the optimal one."""

from typing import Any

import torch
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from torchmemq.core.settings import registry
from torchmemq.qlearning.deploy.trained import KINDS
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.factored import model_of
from torchmemq.qlearning.oracles.solver import solved
from torchmemq.runs.report import figures
from torchmemq.runs.report.page import Section
from torchmemq.runs.result import Result

SLICES = 4
_SHADES = ("#f0f0f0", "#9ecae1", "#3182bd", "#08306b")


def sections(result: Result) -> list[Section]:
    if result.policies[0].kind not in KINDS:
        return []
    settings: Any = result.config.env
    (*sizes, actions), labels = settings.sizes, registry.find("env", settings.name).labels
    q = solved(model_of(settings), result.config.gamma).q
    state = torch.arange(len(q))[None]
    learned = result.policy().policy.act(Observation(state[..., None], state < 0))[0, :, 0]

    def least_equal(action: torch.Tensor) -> torch.Tensor:
        """Actions with the same effect, such as any power on an empty battery, are shown as the first of them."""
        return ((q - q.gather(1, action[:, None])).abs() < 1e-9).int().argmax(-1).view(sizes)

    # The first two parts are the axes, and the third goes along the row. Any others are held at their middle.
    held = [(size - 1) // 2 for size in sizes[3:]]
    slices = torch.linspace(0, sizes[2] - 1, min(SLICES, sizes[2])).round().long().tolist()
    figure, axes = figures.panels(2 * len(slices), columns=len(slices), size=(2.6, 2.4))
    colours = [_SHADES[round(action * 3 / (actions - 1))] for action in range(actions)]
    maps = [
        (title, least_equal(action), at)
        for title, action in (("Learned", learned), ("Optimal", q.argmin(-1)))
        for at in slices
    ]
    for panel, (title, action, at) in zip(axes, maps, strict=True):
        shown = action[(slice(None), slice(None), at, *held)].T.numpy()
        panel.imshow(shown, origin="lower", aspect="auto", cmap=ListedColormap(colours), vmin=-0.5, vmax=actions - 0.5)
        panel.set(title=f"{title}, {labels[2].lower()} = {at}", xlabel=labels[0], ylabel=labels[1])
        panel.locator_params(integer=True)
        panel.grid(False)
    handles = [Patch(facecolor=colour, edgecolor="0.5", label=f"{labels[-1]} {n}") for n, colour in enumerate(colours)]
    figure.legend(handles=handles, loc="outside lower center", ncols=actions, frameon=False)
    others = "".join(f" {label} is {value}." for label, value in zip(labels[3:], held, strict=False))
    return [
        Section(
            "Policy",
            f"The first run's action in each state, and the optimal one.{others}",
            figure=figure,
            file="policy",
        )
    ]
