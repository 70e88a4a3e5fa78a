"""The functions and classes of earlier releases that today's code has no use for, written on top of it."""

from abc import ABCMeta
from typing import Any


class _StandsFor(ABCMeta):
    def __subclasscheck__(cls, subclass: type) -> bool:
        today = vars(cls).get("_today")
        return today in subclass.__mro__ if today else super().__subclasscheck__(subclass)

    def __instancecheck__(cls, instance: Any) -> bool:
        return cls.__subclasscheck__(type(instance))


def as_released(today: type, *bases: type, first: tuple[type, ...] = ()) -> Any:
    """A class with the bases that it used to have. Every instance of today's class counts as one of it.

    Methods of ``first`` win over today's, and those of ``bases`` only add to them.
    """
    module = (*first, *bases)[0].__module__
    return _StandsFor(today.__name__, (*first, today, *bases), {"_today": today, "__module__": module})
