"""Makes the sources of the twins that ``cousins.twins`` asks for."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from torchmemq.core.settings.registry import imported
from torchmemq.qlearning.envs.base import Environment


class Ranged(NamedTuple):
    """The source of a family: ``make`` takes a value from each of the ``ranges``, by its name."""

    make: Callable[..., Any]
    ranges: dict[str, Any]


def _is_range(value: Any) -> bool:
    return isinstance(value, Mapping) and value.keys() == {"low", "high"}


def _members(value: Any) -> list[tuple[Any, Any]]:
    return list(value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list) else ())


def _ranges_in(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each ``{low, high}`` among nested settings, under its keys and places joined by underscores."""
    if _is_range(value):
        yield name.removeprefix("_").removeprefix("kwargs_"), (value["low"], value["high"])
    else:
        for key, member in _members(value):
            yield from _ranges_in(member, f"{name}_{key}")


def _filled(value: Any, numbers: Iterator[float]) -> Any:
    """Put the numbers in the places of the ranges, in order."""
    if _is_range(value):
        return next(numbers)
    members = {key: _filled(member, numbers) for key, member in _members(value)}
    return members if isinstance(value, Mapping) else list(members.values()) if isinstance(value, list) else value


def _single(env: Environment, changes: Mapping[str, Any], number: int) -> Any:
    if "step" not in changes:
        return env.simulator(changes, number)
    keywords = {name: value for name, value in changes.items() if name != "step"}
    step = imported("cousins.twins: step", str(changes["step"]))
    return functools.partial(step, **keywords) if callable(step) else step


def source_of(env: Environment, changes: Mapping[str, Any], number: int) -> Any:
    """Return the source of the twin with this number, or a ``Ranged`` one if any of its settings is a range."""
    if not (ranges := dict(_ranges_in(changes))):
        return _single(env, changes, number)
    # The number seeds a simulator, and each member needs noise of its own.
    numbers = itertools.count(1000 * number)

    def make(**values: float) -> Any:
        return _single(env, _filled(changes, (values[name] for name in ranges)), next(numbers))

    return Ranged(make, ranges)
