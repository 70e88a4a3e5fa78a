"""How the time of a step of ``mixed_memq`` grows with the TXs on a co-channel network, and what a local search loses."""

from benchmarks.harness import apart, fastest, show
from benchmarks.training import stepper

TRANSMITTERS, STEPS = (6, 7, 8, 12, 16, 24), 20


def _step_times() -> list[float]:
    """Every state is coordinated, so that each is searched."""
    settings = "env=cochannel", "env.alert_db=-100", "runs=1", "trainer.steps=100000", "cousins=powers"
    steppers = (stepper(STEPS, *settings, f"env.nt={nt}") for nt in TRANSMITTERS)
    return [time / STEPS for time in fastest(*steppers, repeats=5)]


def _regret(most_exact: int) -> float:
    from torchmemq import compose, train
    from torchmemq.qlearning.leaders.radio import table as leader

    leader.MAX_EXACT_JOINT_ACTIONS = most_exact
    light = "trainer.steps=300 evaluation.count=1 evaluation.aqd_states=2 cousins=powers"
    return train(compose("algo=central_memq", "env=cochannel", "network=6x4", *light.split())).metrics["regret"]["mean"]


def main() -> None:
    times = apart(_step_times).value
    lines = [
        [str(nt), f"{time * 1e3:.1f}", f"{time / times[0]:.1f}", f"{(nt / TRANSMITTERS[0]) ** 3:.1f}"]
        for nt, time in zip(TRANSMITTERS, times, strict=True)
    ]
    show("A step of 50 streams on 4 stations, one thread", [["TXs", "ms", "÷ 6 TXs", "the cube"], *lines])
    regrets = [[name, f"{apart(_regret, most).value:.4f}"] for name, most in (("exact", 4**6), ("local", 0))]
    show("central_memq at 6x4", [["search", "regret"], *regrets])
