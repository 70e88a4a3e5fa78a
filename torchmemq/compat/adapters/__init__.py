"""The functions and classes of earlier releases that today's code has no use for, written on top of it."""

import functools
import inspect
from abc import ABCMeta
from collections.abc import Callable
from typing import Any

from torchmemq.core.settings.config import Config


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


Today = list[Any] | None
"""Today's arguments, which may end in a dict of keywords; or ``None`` where the call is already of today's form."""


def taking_also(released: Callable[..., Today], function: Any) -> Any:
    """``function``, for its own arguments and for those of ``released``, which translates them."""
    signature = inspect.signature(released)

    def translated(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Today:
        try:
            given = signature.bind(*arguments, **keywords).arguments
        except TypeError:
            return None
        if "config" in given and not isinstance(given["config"], Config):
            return None
        return released(*arguments, **keywords)

    @functools.wraps(function)
    def either(*arguments: Any, **keywords: Any) -> Any:
        if (today := translated(arguments, keywords)) is None:
            return function(*arguments, **keywords)
        named = today.pop() if isinstance(today[-1], dict) else {}
        return function(*today, **named)

    vars(either)["released"] = released
    return either


def made_also(released: Callable[..., Today], today: Any) -> Any:
    """Today's class, whose constructor also takes the arguments of ``released``."""
    members = {
        "__init__": taking_also(released, today.__init__),
        "__class_getitem__": classmethod(lambda cls, _: cls),
        "__module__": released.__module__,
    }
    return as_released(today, first=(type("_ReleasedArguments", (), members),))
