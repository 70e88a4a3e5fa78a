"""``NetworkTorchEnv`` beside our bare network, and beside our PettingZoo view under TorchRL's wrapper."""

from collections.abc import Callable
from typing import Any

from benchmarks.harness import apart, fastest, show

COPIES, STEPS = 4096, 200


def _stepper(env: Any, **actions: Any) -> Callable[[], None]:
    """One episode and its reset, as a collector takes them."""

    def run() -> None:
        now = env.reset()
        for _ in range(STEPS):
            now = env.step_and_maybe_reset(now.update(actions))[1]

    return run


def _measure(scenario: str) -> list[str]:
    from torchrl.envs import PettingZooWrapper

    from torchmemq import Batch, NetworkParallelEnv, NetworkTorchEnv, compose
    from torchmemq.qlearning.envs.wireless.network import WirelessNetwork

    config = compose(f"env={scenario}", "network=6x4")
    ours, wrapped = (
        NetworkTorchEnv(config, batch_size=COPIES),
        PettingZooWrapper(NetworkParallelEnv(config), use_mask=False),
    )
    action, network = ours.full_action_spec.rand(), WirelessNetwork(config.env, Batch())

    def bare() -> None:
        env = network.twin("bare", COPIES)
        for _ in range(STEPS):
            env.advance(action["agents", "action"][None])

    times = fastest(_stepper(ours, **action), bare, _stepper(wrapped, **wrapped.full_action_spec.rand()))
    rate, of_bare, of_wrapped = (STEPS * copies / time for copies, time in zip((COPIES, COPIES, 1), times, strict=True))
    return [f"`{scenario}`", f"{rate:,.0f}", f"{rate / of_bare:.2f}", f"{rate / of_wrapped:,.0f}"]


def main() -> None:
    lines = [apart(_measure, scenario).value for scenario in ("wireless", "cochannel", "handover")]
    show(
        "TorchRL at 6x4 and a batch of 4,096, one thread",
        [["", "steps/s", "÷ the bare network", "÷ PettingZoo"], *lines],
    )
