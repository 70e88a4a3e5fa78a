"""``algo=exact`` beside QuantEcon's modified policy iteration, on random sparse MDPs and to the same accuracy."""

from benchmarks.harness import apart, fastest, show

GAMMA, ACCURACY = 0.95, 1e-6


def _both(states: int, seed: int) -> list[str]:
    import numpy as np
    from scipy.sparse import csr_matrix

    from torchmemq import solve
    from torchmemq.qlearning.tables.finite_model import random_graph

    try:
        from quantecon.markov import DiscreteDP
    except ImportError:
        return [f"{states:,}", "QuantEcon is not installed", "", "", "", ""]
    model = random_graph(states, 4, 5, seed)
    matrix = csr_matrix(
        (model.probability.numpy(), model.next_state.numpy(), model.first.numpy()), (4 * states, states)
    )
    peer = DiscreteDP(-model.cost.numpy().ravel(), matrix, GAMMA, *np.indices(model.cost.shape).reshape(2, -1))
    # Its ε is the absolute width of the bounds; our tolerance is half of that, relative to the largest value.
    tolerance = ACCURACY / 2 / float(solve(model, GAMMA).values.max())
    ours, theirs = (
        (lambda: solve(model, GAMMA, tolerance)),
        (lambda: peer.solve("modified_policy_iteration", epsilon=ACCURACY)),
    )
    own, other = fastest(ours, theirs, repeats=10)
    gap, same = np.abs(ours().values.numpy() + theirs().v).max(), (ours().policy.numpy() == theirs().sigma).mean()
    return [f"{states:,}", f"{own * 1e3:.1f}", f"{other * 1e3:.1f}", f"{own / other:.2f}", f"{gap:.0e}", f"{same:.0%}"]


def main() -> None:
    lines = [apart(_both, states, seed).value for seed, states in enumerate((1000, 10_000, 100_000))]
    header = ["states", "ours, ms", "QuantEcon, ms", "ours ÷ it", "largest difference in value", "same action"]
    show("Solving an MDP, one thread", [header, *lines])
