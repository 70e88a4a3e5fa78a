"""The clocks of plans, refits and evaluations: steps that double (1, 2, 4, 8, …), and steps at equal distances."""

REFITS = 20
"""A fitted table is renewed at so many equal times in a run."""


def has_doubled(step: int) -> bool:
    """Say whether the number of steps taken, with this one, is a power of two."""
    return not step & (step + 1)


def is_time_to_refit(step: int, horizon: int) -> bool:
    """Say whether this step ends one of the ``REFITS`` equal parts of the run."""
    return (step + 1) * REFITS // horizon > step * REFITS // horizon


def next_by_powers(step: int) -> int:
    """Return the first power of two from this positive ``step`` on."""
    return 1 << (step - 1).bit_length()


def by_powers(last: int) -> list[int]:
    """Return the powers of two below ``last``, and then ``last``."""
    return [*(1 << power for power in range((last - 1).bit_length())), last]
