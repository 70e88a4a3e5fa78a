"""``torchmemq.MEMQ`` in a user's loop, beside table-rl's Q-learning in the same loop."""

from statistics import median, quantiles
from typing import Any

from benchmarks.harness import apart, show, turns

STEPS, EPSILON = 20_000, 0.3


def _cliff() -> Any:
    import gymnasium

    return gymnasium.make("CliffWalking-v1")


def _ours(*, as_the_paper: bool) -> None:
    import torchmemq

    env = _cliff()
    chosen: dict[str, Any] = {"cousins": [torchmemq.PowerCousin(2)], "weighting": "distance"} if as_the_paper else {}
    agent = torchmemq.MEMQ(env.observation_space, env.action_space, epsilon=EPSILON, **chosen)
    observation, _ = env.reset(seed=0)
    for _ in range(STEPS):
        action = agent.act(observation)
        reached, reward, terminated, truncated, _ = env.step(action)
        agent.update(observation, action, reward, reached, terminated)
        observation = env.reset()[0] if terminated or truncated else reached


def _table_rl() -> None:
    import table_rl

    env, rate = _cliff(), table_rl.step_size_schedulers.ConstantStepSize(0.1)
    agent = table_rl.learners.QLearning(
        48, 4, rate, table_rl.explorers.ConstantEpsilonGreedy(EPSILON, 4), discount=0.95
    )
    observation, _ = env.reset(seed=0)
    for _ in range(STEPS):
        reached, reward, terminated, truncated, _ = env.step(agent.act(observation, True))
        agent.observe(reached, reward, terminated, truncated, training_mode=True)
        observation = env.reset()[0] if terminated or truncated else reached


def _measure() -> list[list[str]]:
    times = turns(lambda: _ours(as_the_paper=False), lambda: _ours(as_the_paper=True), _table_rl, repeats=9)
    *ours, theirs = zip(*times, strict=True)
    lines = []
    for name, seconds in zip(("Our defaults", "The paper's cousin and weights"), ours, strict=True):
        low, middle, high = quantiles(other / own for own, other in zip(seconds, theirs, strict=True))
        rates = (f"{STEPS / median(each):,.0f}" for each in (seconds, theirs))
        lines.append([name, *rates, f"{middle:.2f}", f"{low:.2f} to {high:.2f}"])
    return lines


def main() -> None:
    header = ["MEMQ with", "steps/s", "table-rl's", "ratio", "quartiles"]
    show("A user's loop on CliffWalking, one thread: medians over pairs", [header, *apart(_measure).value])
