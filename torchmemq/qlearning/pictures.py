"""The pictures of a wireless network: a map of the choices, and a GIF of TXs, links and who coordinates with whom."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

from torchmemq.qlearning.deploy.trained import KINDS
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork, require_network
from torchmemq.qlearning.evaluation.choice_map import ChoiceMap, choice_map
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.report import figures
from torchmemq.runs.report.page import Section
from torchmemq.runs.result import Result

FRAMES, FRAME_MS = 40, 350


def draw_stations(panel: Axes, stations: Any, names: list[str] | None = None) -> None:
    few = len(stations) <= 12
    for index, (x, y, radius) in enumerate(stations.tolist()):
        panel.plot(
            x,
            y,
            "^",
            color=figures.colour(index),
            markeredgecolor="black",
            markersize=11 if few else 6,
            clip_on=not few,
        )
        if few:
            panel.add_patch(Circle((x, y), radius, fill=False, color=figures.colour(index), linewidth=1.2))
            panel.annotate(
                figures.plain(names[index][:24]) if names else str(index),
                (x, y),
                xytext=(7, 5),
                textcoords="offset points",
            )
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.grid(False)


def station_map(choices: ChoiceMap, names: list[str] | None = None) -> Figure:
    maps = {"Learned": choices.learned} | ({} if choices.optimal is None else {"Optimal": choices.optimal})
    figure, axes = figures.panels(len(maps), size=(5.0, 5.0) if len(maps) > 1 else (8.0, 7.0))
    step_m, (width, height) = float(choices.step_m), choices.learned.shape
    extent = (-step_m / 2, (width - 0.5) * step_m, -step_m / 2, (height - 0.5) * step_m)
    tints = np.array([to_rgb(figures.colour(index)) for index in range(len(choices.stations))]) * 0.45 + 0.55
    tints = np.vstack([tints, [1.0, 1.0, 1.0]])
    for panel, (title, station) in zip(axes, maps.items(), strict=True):
        panel.imshow(tints[station.T.numpy()], origin="lower", extent=extent, interpolation="nearest")
        draw_stations(panel, choices.stations, names)
        panel.set(title=f"{title} station of the first TX", xlim=extent[:2], ylim=extent[2:])
    if choices.optimal is not None and (wrong := (choices.learned != choices.optimal).nonzero() * step_m).numel():
        axes[0].plot(*wrong.T, "kx", markersize=min(6, 70 / width), label="differs from the optimal choice")
    figures.add_legend(figure)
    return figure


def animate(env: WirelessNetwork, policy: Policy) -> bytes:
    """Draw the TXs as they move and choose. ``env`` and ``policy`` hold one run."""
    env, grid, stations = env.twin("animation", 1), env.scene.grid, env.scene.stations[0].numpy()
    figure, (panel,) = figures.panels(1, size=(5.6, 6.0) if env.spaces.agents <= 12 else (8.0, 7.6))
    draw_stations(panel, stations)
    margin = grid.step_m / 2
    panel.set(
        xlim=(-margin, grid.width * grid.step_m - margin), ylim=(-margin, grid.height * grid.step_m - margin), title=" "
    )
    groups = LineCollection([], colors="0.3", linewidths=0.9, linestyles="dotted", label="coordinated", animated=True)
    links = LineCollection([], colors="0.2", linewidths=1.4, label="link", animated=True)
    for lines in (groups, links):
        panel.add_collection(lines)
    dots = panel.scatter(
        [], [], s=60 if env.spaces.agents <= 12 else 22, c="w", edgecolors="k", label="TX", animated=True
    )
    figures.add_legend(figure)
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    background, frames = canvas.copy_from_bbox(figure.bbox), []
    # Nudged apart, so that TXs on one point can both be seen.
    turn = np.arange(env.spaces.agents) * 2.4
    nudge = 0.14 * grid.step_m * np.stack([np.cos(turn), np.sin(turn)], axis=-1)
    policy.forget()
    for step in range(FRAMES):
        observation, position = env.observe(), env.position
        action, partners = policy.act(observation), policy.partners(observation)
        at, joined = position[0, 0].numpy() * grid.step_m + nudge, env.scene.joined(position, action)[0, 0].tolist()
        heard = [] if partners is None else enumerate(partners[0, 0].tolist())
        pairs = {(min(agent, other), max(agent, other)) for agent, others in heard for other in others if other >= 0}
        groups.set_segments([at[list(pair)] for pair in sorted(pairs)])
        links.set_segments(
            [
                [point, stations[station, :2] if station >= 0 else point]
                for point, station in zip(at, joined, strict=True)
            ]
        )
        colours = [figures.colour(station) if station >= 0 else "white" for station in joined]
        links.set_color(colours)
        dots.set(offsets=at, facecolor=colours)
        panel.set_title(f"Step {step}: cost {float(env.advance(action).cost.sum()):.1f}")
        canvas.restore_region(background)
        for artist in (groups, links, dots, panel.title):
            panel.draw_artist(artist)
        frames.append(
            Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        )
    content = io.BytesIO()
    frames[0].save(content, "GIF", save_all=True, append_images=frames[1:], duration=FRAME_MS, loop=0)
    return content.getvalue()


def sections(result: Result) -> list[Section]:
    if result.policies[0].kind not in KINDS:
        return []
    trained = result.policy()
    env, names = require_network(trained.environment(result.config), "The map"), trained.station_names
    text = (
        "The first run. A point shows the most frequent choice over random positions of the other TXs. White is outage. "
        f"The map has every point, and APE is over {result.config.evaluation.states:,} sampled joint states. "
        "So either may show a wrong choice that the other does not."
    )
    drawn = [Section("Map", text, figure=station_map(choice_map(env, trained.policy), names), file="map")]
    if result.config.trainer.animation:
        text = "The first run's policy on a new path. A TX has the colour of its station."
        drawn.append(Section("In motion", text, gif=animate(env, trained.policy), file="animation"))
    stations = enumerate(zip(names, trained.tensors["stations"].tolist(), strict=True))
    lines = [f"{index:4}  {x:9.1f} {y:9.1f} {radius:9.1f}  {name}" for index, (name, (x, y, radius)) in stations]
    return [
        *drawn,
        Section("Stations", "Number, x, y and radius in metres on the map, and name.", folded="\n".join(lines)),
    ]
