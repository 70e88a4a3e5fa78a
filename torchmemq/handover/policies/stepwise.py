"""A rule in plain Python as a policy: it is asked about one step after another."""

import traceback
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives, Step
from torchmemq.handover.policies.base import HandoverPolicy


def _raised(error: Exception) -> str:
    """In one line, with the place in the user's code that was called."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = Path(__file__).parents[2]
    theirs = [frame for frame in frames if ours not in Path(frame.filename).parents and frame.name != "__exit__"]
    in_first_file = [frame for frame in theirs if frame.filename == theirs[0].filename]
    place = f" ({Path(in_first_file[-1].filename).name}, line {in_first_file[-1].lineno})" if theirs else ""
    return f"raised {type(error).__name__}: {' '.join(str(error).split())[:300]}{place}"


@contextmanager
def users_code(kind: type, name: str, what: str) -> Iterator[None]:
    """A failure of a user's rule is bad input. One of ours keeps its traceback."""
    try:
        yield
    except Exception as error:
        if kind.__module__.startswith("torchmemq."):
            raise
        raise InputError(f"algo={name}: {what} {_raised(error)}. Mend the rule.") from error


class StepByStep(HandoverPolicy):
    """The rule itself cannot be stored, so its decisions on the held-out drives are."""

    kind = "decisions"

    def __init__(self, name: str, decide: Callable[..., Any]) -> None:
        self._name, self._decide, self._slot = name, decide, torch.zeros(0, dtype=torch.long)

    def plan(self, drives: Drives) -> Tensor:
        """Users who share the cells take turns in each tick, so that none is asked before another's past."""
        order = drives.crowd.order if drives.shared else torch.arange(len(drives))
        serving: dict[int, str] = {}
        slots = []
        for step in drives.steps(order):
            candidates = list(step.rsrp_dbm)
            try:
                cell = self._decide(step.rsrp_dbm, step.position, serving.get(step.user), step.user)
            except Exception as error:
                raise self._fault(drives, step, f"{_raised(error)}. Mend the rule") from error
            if not isinstance(cell, Hashable) or cell not in candidates:
                returned = " ".join(repr(cell).split())[:80]
                raise self._fault(
                    drives, step, f"returned {returned}, which is no candidate. Return one of {candidates}"
                )
            slots.append(candidates.index(cell))
            serving[step.user] = candidates[slots[-1]]
        self._slot = torch.empty_like(order).index_put((order,), torch.tensor(slots))
        return self._slot

    def _fault(self, drives: Drives, step: Step, what: str) -> InputError:
        paths = drives.drive[drives.starts]
        path = int((paths[: step.user] == paths[step.user]).sum())
        return InputError(
            f"algo={self._name}: on drive {step.drive}, at step {step.number} of path {path}, decide {what}."
        )

    def tensors(self) -> dict[str, Tensor]:
        return {"slot": self._slot}
