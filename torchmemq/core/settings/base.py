"""The base of all typed settings, and the wording of their errors."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, field_validator
from pydantic_core import PydanticKnownError

from torchmemq.core.settings.errors import InputError

LARGEST_NUMBER = 1e12
"""Beyond this size, squares and sums of a setting would overflow float32."""
Model = TypeVar("Model", bound="Settings")
FilePath = Annotated[Path, AfterValidator(lambda path: Path(os.path.expanduser(path)).absolute())]
"""Made absolute, so that a run can be resumed from any folder."""


def _too_large(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_too_large, value))
    return (isinstance(value, float) and abs(value) > LARGEST_NUMBER) or (
        isinstance(value, int) and abs(value) >= 2**63
    )


def one_of(*names: str) -> AfterValidator:
    """For a setting that is one of these names, or a user's part."""

    def check(value: str) -> str:
        if value not in names and ":" not in value:
            raise PydanticKnownError("literal_error", {"expected": f"{', '.join(map(repr, names))} or module:name"})
        return value

    return AfterValidator(check)


class Settings(BaseModel):
    """A group of settings. Unknown names and numbers that are not finite, or are huge, are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*")
    @classmethod
    def _check_size(cls, value: Any) -> Any:
        if _too_large(value):
            raise PydanticKnownError("less_than_equal", {"le": LARGEST_NUMBER})
        return value


class Named(Settings):
    """Settings of an algorithm or an environment: ``name`` is a built-in one, or ``module:Class``."""

    name: str


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted names."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        flat |= flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value}
    return flat


def merged(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Stored settings with some changed. A group cannot be swapped whole, since its presets are not stored."""
    result = dict(settings)
    for group, value in changes.items():
        if isinstance(old := settings.get(group), Mapping) and isinstance(value, Mapping):
            result[group] = merged(old, value)
        elif isinstance(old, Mapping) or group in ("network", "leader", "experiment"):
            raise InputError(
                f"{group}={value}: a stored run keeps its {group}. Leave it out, or change single settings."
            )
        else:
            result[group] = value
    return result


def suggestion(word: str, known: list[str]) -> str:
    """The way out of a mistyped name."""
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.6)
    return (
        f"Did you mean {close[0]}?"
        if close
        else f"Choose from {', '.join(known)}."
        if len(known) < 30
        else "See --help."
    )


def parse(model: type[Model], values: Any, group: str = "") -> Model:
    """Check ``values``, or raise an ``InputError`` that names the first bad setting by its dotted name."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        raise InputError(_describe(model, values, group, failure)) from None


def _describe(model: type[BaseModel], values: Any, group: str, failure: ValidationError) -> str:
    error = failure.errors()[0]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    path, value = [group] if group else [], values
    for part in error["loc"]:
        # The location goes on into lists and the members of unions, which are not part of a setting's name.
        if not isinstance(value, Mapping) or (part not in value and error["type"] != "missing"):
            break
        path.append(str(part))
        value = value.get(part)
        inner = model.model_fields[str(part)].annotation if part in model.model_fields else None
        model = inner if isinstance(inner, type) and issubclass(inner, BaseModel) else model
    name = ".".join(path)
    if error["type"] == "missing":
        return f"{name} has no default. Give it a value."
    if error["type"] == "extra_forbidden":
        prefix = name.removesuffix(path[-1])
        return f"{name}: there is no such setting. {suggestion(name, [prefix + key for key in model.model_fields])}"
    depth = len(path) - bool(group)
    wanted = [other["msg"] for other in failure.errors() if other["loc"][:depth] == error["loc"][:depth]]
    ways = " or ".join(dict.fromkeys(text.removeprefix("Input should be ") for text in wanted))
    shown = str(value) if len(str(value)) <= 60 else str(value)[:59] + "…"
    reason = f"it must be {ways}" if wanted[0].startswith("Input should be ") else ways[0].lower() + ways[1:]
    return f"{name}={shown}: {reason}."
