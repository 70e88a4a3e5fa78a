"""Counts in messages."""


def counted(count: int, noun: str) -> str:
    """For nouns whose plural ends in s.

    >>> counted(1, "drive"), counted(1200, "held-out drive")
    ('1 drive', '1,200 held-out drives')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
