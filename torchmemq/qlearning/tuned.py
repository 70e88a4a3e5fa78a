"""The values that ``torchmemq tune`` found for each algorithm. docs/algorithms.md has the grid and the commands."""

from torchmemq.runs.interfaces import Tuned


def tuned_for(*more: str, **regimes: tuple[float | None, ...]) -> Tuned:
    """Name each regime's values: the discount, the rate, its power, the last ε, and then the settings in ``more``.

    A discount of ``None`` is the experiment's.
    """
    names = ("gamma", "rate", "rate_power", "explore_end", *more)
    return {
        regime: {name: value for name, value in zip(names, best, strict=True) if value is not None}
        for regime, best in regimes.items()
    }


def _like(relative: Tuned, *more: str, **regimes: tuple[float | None, ...]) -> Tuned:
    """Take a relative's values in all the regimes but these."""
    return {**relative, **tuned_for(*more, **regimes)}


MIXED_MEMQ = tuned_for(
    "min_visits",
    aggregate=(None, 0.01, 1, 0.5, 30),
    cochannel=(None, 0.01, 1, 0.1, 30),
    handover=(0, 1, 1, 0.5, 30),
    coordination=(0, 1, 1, 0, 1),
    paper_budget=(None, 1, 1, 1, 30),
)
MEMQ = _like(
    MIXED_MEMQ, cochannel=(0, 1, 0, 0), handover=(None, 1, 1, 0.5), coordination=(0, 1, 0, 0), access=(None, 1, 1, 0)
)
SCQ = tuned_for(
    "min_visits",
    aggregate=(0, 1, 1, 0.5, 30),
    cochannel=(0.5, 1, 0.5, 0.5, 30),
    handover=(0.5, 1, 1, 0.5, 30),
    coordination=(0, 1, 0.5, 0, 1),
    paper_budget=(None, 1, 1, 0.5, 30),
)
CENTRAL_MEMQ = tuned_for(
    aggregate=(None, 1, 1, 0.5),
    cochannel=(None, 1, 1, 1),
    handover=(0.5, 1, 1, 1),
    coordination=(None, 1, 1, 1),
    paper_budget=(None, 1, 1, 0.5),
)
FACTORED_MEMQ: Tuned = {
    "cochannel": {"explore_end": 1.0},
    "coordination": {"explore_end": 1.0},
    "handover": {"gamma": 0.5, "explore_end": 0.0},
}
IQ = tuned_for(
    aggregate=(0, 1, 1, 0.5),
    cochannel=(0.5, 1, 1, 0.5),
    handover=(None, 0.1, 1, 0.5),
    coordination=(0.5, 1, 0.5, 0.1),
    paper_budget=(None, 1, 1, 0.5),
    access=(None, 1, 0.5, 1),
    harvesting=(None, 1, 0, 1),
    scheduling=(None, 1, 0.5, 0.5),
)
HYSTERETIC = tuned_for(
    "beta_over_alpha",
    aggregate=(0, 1, 1, 0.5, 0.9),
    cochannel=(0.5, 1, 1, 0.5, 0.5),
    handover=(None, 0.1, 1, 0.5, 0.9),
    coordination=(0, 1, 0.5, 0, 0.5),
    paper_budget=(None, 1, 1, 0.5, 0.9),
)
PSAQ = tuned_for(
    "ask_budget",
    "give_budget",
    aggregate=(0, 1, 1, 0.5, 30, 30),
    cochannel=(0.5, 1, 1, 0.5, 30, 30),
    handover=(0.5, 0.1, 1, 0.5, 30, 30),
    coordination=(0.5, 1, 0.5, 0.1, 30, 30),
    paper_budget=(None, 1, 1, 0.5, 30, 30),
)
DOUBLE_Q = _like(IQ, harvesting=(None, 1, 0.5, 0), scheduling=(None, 1, 0.5, 0.5))
DYNA_Q = _like(IQ, "planning_steps", harvesting=(None, 1, 0.5, 0.5, 10), scheduling=(None, 1, 0.5, 1, 50))
ENSEMBLE_BOOTSTRAPPED_Q = _like(IQ, "tables", harvesting=(None, 1, 0.5, 0, 2), scheduling=(None, 1, 0.5, 0.5, 2))
MAXMIN_Q = _like(IQ, "tables", harvesting=(None, 1, 0, 1, 2), scheduling=(None, 1, 0.5, 0.1, 2))
Q_LAMBDA = _like(
    IQ, "trace_decay", "cut_traces", harvesting=(None, 1, 0.5, 0.5, 0.9, True), scheduling=(None, 1, 1, 0.5, 0.5, True)
)
SARSA = _like(IQ, harvesting=(None, 1, 0, 0.5), scheduling=(None, 1, 1, 0.5))
SPEEDY_Q = _like(IQ, harvesting=(None, 1, 0, 1), scheduling=(None, 1, 1, 0.5))
