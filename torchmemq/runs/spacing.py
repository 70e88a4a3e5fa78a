"""Steps that double: 1, 2, 4, 8, and so on. Plans and evaluations fall on them."""


def next_by_powers(step: int) -> int:
    """The first of them from this positive ``step`` on."""
    return 1 << (step - 1).bit_length()


def by_powers(last: int) -> list[int]:
    """Those below ``last``, and then ``last``."""
    return [*(1 << power for power in range((last - 1).bit_length())), last]
