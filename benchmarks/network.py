"""The network beside mobile-env's small scenario: five users and three stations. The models differ."""

from benchmarks.harness import apart, fastest, show

STREAMS, STEPS = 4096, 200


def _ours(streams: int) -> float:
    from torchmemq import Batch, configure
    from torchmemq.qlearning.envs.wireless import WirelessNetwork
    from torchmemq.qlearning.policies.rules import RandomPolicy

    env = WirelessNetwork(configure(env={"nt": 5, "nb": 3, "coupling": "cochannel"}).env, Batch(streams=streams))
    policy = RandomPolicy(env.action_mask, env.batch.generator("actions"))

    def run() -> None:
        for _ in range(STEPS):
            env.advance(policy.act(env.observe()))

    return streams * STEPS / fastest(run)[0]


def _mobile_env() -> float | None:
    import gymnasium

    try:
        import mobile_env  # noqa: F401 - registers its scenarios
    except ImportError:
        return None
    env = gymnasium.make("mobile-small-central-v0", disable_env_checker=True)
    env.reset(seed=0)

    def run() -> None:
        for _ in range(STEPS):
            if any(env.step(env.action_space.sample())[2:4]):
                env.reset()

    return STEPS / fastest(run)[0]


def main() -> None:
    found = {f"torchmemq, {STREAMS:,} streams": apart(_ours, STREAMS), "torchmemq, one stream": apart(_ours, 1)}
    peer = found["mobile-env"] = apart(_mobile_env)
    lines = [
        [
            name,
            f"{rate:,.0f}" if rate else "not installed",
            f"{rate / peer.value:,.0f}" if peer.value else "",
            f"{peak_gb:.2f}",
        ]
        for name, (rate, peak_gb) in found.items()
    ]
    show("Network steps with random actions, one thread", [["", "steps/s", "÷ mobile-env", "peak GB"], *lines])
