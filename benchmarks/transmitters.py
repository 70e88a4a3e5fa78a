"""``factored_memq`` from 10 to 100 transmitters, on the large scenario's area and stations."""

from benchmarks.harness import apart, show


def _train(nt: int) -> list[float]:
    from torchmemq import compose, train

    settings = "env=large", f"env.nt={nt}", "runs=2", "evaluation.count=1", "evaluation.states=256"
    result, nearest = (train(compose(f"algo={algo}", *settings)) for algo in ("factored_memq", "nearest"))
    metrics = result.metrics
    return [
        result.train_seconds,
        metrics["messages_per_step"]["mean"],
        metrics["cost"]["mean"] / nearest.metrics["cost"]["mean"],
    ]


def main() -> None:
    table = [["TXs", "training, s", "peak GB", "messages for a step", "for each TX", "cost ÷ nearest"]]
    for nt in (10, 25, 50, 100):
        (seconds, messages, cost), peak_gb = apart(_train, nt, threads=2)
        table.append(
            [str(nt), f"{seconds:.1f}", f"{peak_gb:.2f}", f"{messages:,.0f}", f"{messages / nt:.1f}", f"{cost:.2f}"]
        )
    show("factored_memq: 2 runs of 50,000 steps, two threads", table)
