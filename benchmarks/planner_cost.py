"""What the module's default learner costs, and how that grows with the states and the samples."""

import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

from benchmarks.harness import Measured, apart, seconds, show

STEPS, TURNS = 20_000, 3


def _loop(env: Any, act: Callable[[Any], Any], update: Callable[..., None], steps: int) -> None:
    observation, _ = env.reset(seed=0)
    for _ in range(steps):
        action = act(observation)
        reached, reward, terminated, truncated, _ = env.step(action)
        update(observation, action, reward, reached, terminated)
        observation = env.reset()[0] if terminated or truncated else reached


def _acrobot() -> tuple[float, float]:
    """Return the seconds of the bare environment, and those with the agent."""
    import gymnasium

    import torchmemq

    warnings.simplefilter("ignore")
    env, actions = gymnasium.make("Acrobot-v1"), iter(np.random.default_rng(0).integers(3, size=STEPS).tolist())
    bare = seconds(lambda: _loop(env, lambda _: next(actions), lambda *_: None, STEPS))
    agent = torchmemq.MEMQ(env.observation_space, env.action_space)
    return bare, seconds(lambda: _loop(env, agent.act, agent.update, STEPS))


def _walk(parts: tuple[int, ...], samples: int) -> dict[str, Any]:
    """Make a log in which each part takes a random step, and the action pushes the first."""
    random = np.random.default_rng(0)
    observation, action = random.integers(parts, size=(samples, len(parts))), random.integers(3, size=samples)
    step = random.integers(-1, 2, size=observation.shape)
    step[:, 0] += action - 1
    reached, reward = (observation + step).clip(0, np.array(parts) - 1), -observation[:, 0].astype(float)
    return {
        "observation": observation,
        "action": action,
        "reward": reward,
        "next_observation": reached,
        "terminated": False,
    }


def _fit(parts: tuple[int, ...], samples: int) -> float:
    import torchmemq

    torchmemq.MEMQ((4, 4), 3).fit(_walk((4, 4), 200))
    log = _walk(parts, samples)
    return median(seconds(lambda: torchmemq.MEMQ(parts, 3).fit(log)) for _ in range(TURNS))


def _growth(title: str, cases: dict[str, tuple[tuple[int, ...], int]]) -> None:
    found: list[Measured] = [apart(_fit, *case) for case in cases.values()]
    ratios = ["", *(f"{now.value / before.value:.1f}" for before, now in zip(found, found[1:], strict=False))]  # noqa: RUF007
    lines = [
        [name, f"{measured.value:.2f}", ratio, f"{measured.peak_gb:.2f}"]
        for name, measured, ratio in zip(cases, found, ratios, strict=True)
    ]
    show(title, [["", "seconds", "÷ the row above", "peak GB"], *lines])


def main() -> None:
    runs = [apart(_acrobot) for _ in range(TURNS)]
    bare, ours = (median(column) for column in zip(*(run.value for run in runs), strict=True))
    ratio, peak = median(run.value[1] / run.value[0] for run in runs), max(run.peak_gb for run in runs)
    line = [f"{ours:.1f}", f"{bare:.2f}", f"{ratio:.1f}", f"{peak:.2f}"]
    show(f"{STEPS:,} steps of Acrobot, one thread", [["seconds", "the bare environment", "ratio", "peak GB"], line])
    _growth("One fit of 2,000 samples", {f"{10**parts:,} states": ((10,) * parts, 2000) for parts in (3, 4, 5, 6)})
    _growth("One fit on 10,000 states", {f"{count:,} samples": ((10,) * 4, count) for count in (2000, 20_000, 200_000)})
