"""What weights by evidence save and cost: python -m benchmarks.evidence [PART ...]

The parts are samples, harm, perfect, earlier, orders, time and size. Regret is a share of random choice's.
"""

import sys
import tempfile
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks import few_samples
from benchmarks.commands import the_release
from benchmarks.harness import apart, show

RUNS = 10
USELESS = "cousins.parts=[10,10,10] cousins.twins=[{graph_seed:1},{graph_seed:2},{graph_seed:3},{graph_seed:4}]"


def _train(settings: str, samples: int, streams: int = 20, runs: int = RUNS) -> Any:
    from torchmemq import compose, train

    budget = f"trainer.steps={samples // streams} trainer.streams={streams} runs={runs}"
    return train(compose(*f"algo=memq evaluation.count=1 trainer.threads=1 {budget} {settings}".split()))


def _regret(settings: str, samples: int) -> str:
    found = _train(settings, samples).metrics["relative_regret"]
    return f"{found['mean']:.3f} ± {(found['ci95'][1] - found['ci95'][0]) / 2:.3f}"


def _by_budget(title: str, rows: dict[str, str], budgets: tuple[int, ...]) -> None:
    cells = iter(Parallel(-1)(delayed(_regret)(settings, budget) for settings in rows.values() for budget in budgets))
    show(
        title, [["", *(f"{budget:,}" for budget in budgets)], *([row, *(next(cells) for _ in budgets)] for row in rows)]
    )


def samples() -> None:
    rows = {env: f"env={env} cousins=powers" for env in ("harvesting", "scheduling")}
    _by_budget("`cousins=powers`, by real samples", rows, (100_000, 400_000))


def harm() -> None:
    rows = {
        "`cousins=powers`": "env=mdp cousins=powers",
        "Ours": "env=mdp",
        "Ours, with useless cousins": f"env=mdp {USELESS}",
    }
    _by_budget("Random graph, by real samples", rows, (500, 2000, 8000, 32_000, 128_000, 512_000))


def perfect() -> None:
    def among_wrong_ones(problem: few_samples.Problem) -> str:
        wrong = problem.twins
        if callable(wrong):
            twins: Any = lambda draw: [*wrong(draw), {}]  # noqa: E731
        else:
            twins = [*wrong, {}]
        found = few_samples.regrets(problem._replace(twins=twins), few_samples.Row("memq", True), 500, 0, RUNS)
        return f"{fmean(found):.3f}"

    cells = Parallel(-1)(delayed(among_wrong_ones)(problem) for problem in few_samples.PROBLEMS.values())
    show("With a perfect twin among the wrong ones, after 500 samples", [list(few_samples.PROBLEMS), cells])


def earlier() -> None:
    import torchmemq

    stored = {
        "A run of 2,000 samples": "runs=1 trainer.steps=100",
        "Four runs of 8,000": "runs=4",
        "Two runs of 8,000, with other arrivals and gain": "runs=2 env.arrival=0.7 env.gain=2",
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = {"None": "env=harvesting"}
        for n, (name, settings) in enumerate(stored.items()):
            quiet = f"algo=memq env=harvesting seed=1000 wandb.mode=disabled trainer.report=false {settings}"
            torchmemq.run(torchmemq.compose(*quiet.split()), Path(folder, str(n)))
            rows[name] = f"env=harvesting cousins.twins=[{{run:'{Path(folder, str(n))}'}}]"
        _by_budget("Harvesting with a stored run as a twin", rows, (2000, 8000))


def orders() -> None:
    rows = {f"Order {order}": f"cousins=lasting cousins.orders=[{order}]" for order in (2, 3, 5)}
    rows |= {"Order 2, whose weight decays": "cousins=powers", "Replay in its place": "cousins=none cousins.replay=1"}
    for env in ("harvesting", "scheduling"):
        _by_budget(
            f"The paper's cousins on {env}", {row: f"env={env} {own}" for row, own in rows.items()}, (8000, 32_000)
        )


def _seconds(settings: str, samples: int, runs: int, root: Path | None = None, streams: int = 20) -> float:
    sys.path[:0] = [str(root)] if root else []
    _train(settings, 10 * streams, streams, 1)
    return float(_train(settings, samples, streams, runs).train_seconds)


def _as_file(folder: str) -> Path:
    from torchmemq import configure
    from torchmemq.qlearning.envs.factored import model_of

    model, path = model_of(configure("memq", "harvesting").env), Path(folder, "harvesting.npz")
    state, action = np.divmod(np.arange(model.cost.numel()).repeat(model.first.diff().numpy()), model.cost.shape[1])
    np.savez(
        path, P_state=state, P_action=action, P_next=model.next_state, P_probability=model.probability, C=model.cost
    )
    return path


def time() -> None:
    with tempfile.TemporaryDirectory() as folder, the_release() as old:
        sides = {
            "Ours, 8,000 samples": ("env=harvesting", 8000, 4),
            "`cousins=powers`, 512,000 samples": ("env=harvesting cousins=powers", 512_000, 4),
            "… in 256 streams": ("env=harvesting cousins=powers", 512_000, 4, None, 256),
            "The last release, on the model as a file": (
                f"env=mdp env.path={apart(_as_file, folder).value}",
                512_000,
                4,
                old,
            ),
        }
        times = [[apart(_seconds, *side).value for side in sides.values()] for _ in range(3)]
    lines = [
        [name, f"{median(turn[n] for turn in times):.1f}", f"{median(turn[n] / turn[0] for turn in times):.2f}"]
        for n, name in enumerate(sides)
    ]
    show("Four runs on harvesting, one thread: medians of three turns", [["", "seconds of training", "÷ ours"], *lines])


def size() -> None:
    sizes = {
        "10,000": "env.queue=40 env.battery=25 env.channel=10",
        "100,000": "env.queue=200 env.battery=50 env.channel=10",
    }
    found = [apart(_seconds, f"env=harvesting {own}", 8000, 1) for own in sizes.values()]
    lines = [
        [name, f"{own.value:.1f}", f"{own.value / found[0].value:.1f}", f"{own.peak_gb:.2f}"]
        for name, own in zip(sizes, found, strict=True)
    ]
    show(
        "One run of 8,000 samples on harvesting",
        [["states", "seconds of training", "ratio", "peak GB, with the oracle"], *lines],
    )


if __name__ == "__main__":
    for part in (samples, harm, perfect, earlier, orders, time, size):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
