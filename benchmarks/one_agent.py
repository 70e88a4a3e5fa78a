"""One agent where Python sets the pace: Gymnasium's FrozenLake, and ``memq`` with one stream."""

import random
from collections.abc import Callable
from statistics import median, quantiles
from typing import Any

from benchmarks import q_learning
from benchmarks.harness import apart, show, turns

STEPS, COPIES = 19_200, 128
LAKE = ("env=gym", "env.id=FrozenLake-v1")
ALONE = ("runs=1", "trainer.streams=1", "trainer.steps=1000000")


def _ours(*overrides: str) -> Callable[[], None]:
    from torchmemq import Batch, compose
    from torchmemq.runs.chunk import Chunk

    config = compose(*overrides)
    chunk = Chunk(config, Batch(0, tuple(range(config.runs)), config.trainer.streams))
    return lambda: chunk.train_until(chunk.step + STEPS // (config.runs * config.trainer.streams))


def _lake() -> Any:
    import gymnasium

    lake = gymnasium.make("FrozenLake-v1", disable_env_checker=True)
    lake.reset(seed=0)
    return lake


def _table_rl_on_the_lake() -> Callable[[], None]:
    import table_rl

    rate, explorer = (
        table_rl.step_size_schedulers.ConstantStepSize(0.1),
        table_rl.explorers.ConstantEpsilonGreedy(0.5, 4),
    )
    agent, lake = table_rl.learners.QLearning(16, 4, rate, explorer, discount=0.95), _lake()

    def train() -> None:
        state, _ = lake.reset()
        for _ in range(STEPS):
            state, reward, over, cut, _ = lake.step(agent.act(state, True))
            agent.observe(state, reward, over, cut, training_mode=True)
            state = lake.reset()[0] if over or cut else state

    return train


def _bare() -> Callable[[], None]:
    lakes, actions = [_lake() for _ in range(COPIES)], random.Random(0).choices(range(4), k=STEPS // COPIES * COPIES)

    def walk() -> None:
        for n, action in enumerate(actions):
            _, _, over, cut, _ = lakes[n % COPIES].step(action)
            if over or cut:
                lakes[n % COPIES].reset()

    return walk


def _measure() -> list[list[str]]:
    plain = q_learning.table_rl(q_learning.problem())
    batch, on_the_lake = _ours("algo=iq", *LAKE), _table_rl_on_the_lake()
    pairs = {
        "`iq` on FrozenLake, one stream | table-rl": (_ours("algo=iq", *LAKE, *ALONE), on_the_lake),
        "`iq` on FrozenLake, default batch | the bare environments": (batch, _bare()),
        "The same with `env.seed_every=1` | the bare environments": (
            _ours("algo=iq", *LAKE, "env.seed_every=1"),
            _bare(),
        ),
        "`memq` on FrozenLake, one stream | table-rl's Q-learning": (
            _ours("algo=memq", "cousins=powers", *LAKE, *ALONE),
            on_the_lake,
        ),
        "`memq` on `env=mdp`, one stream | table-rl's Q-learning": (
            _ours("algo=memq", "cousins=powers", "env=mdp", *ALONE),
            lambda: plain(STEPS),
        ),
    }
    lines = []
    for name, pair in pairs.items():
        times = turns(*pair, repeats=15)
        low, middle, high = quantiles(theirs / ours for ours, theirs in times)
        rates = (f"{STEPS / median(own):,.0f}" for own in zip(*times, strict=True))
        lines.append([name, *rates, f"{middle:.2f}", f"{low:.2f} to {high:.2f}"])
    return lines


def main() -> None:
    header = ["ours", "beside", "our steps/s", "its steps/s", "ratio", "quartiles"]
    show("One agent, one thread: medians over pairs", [header, *apart(_measure).value])
