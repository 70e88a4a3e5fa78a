"""What gives a module's tables their meaning. It is stored with them, and compared when they are loaded."""

import json
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmemq.core.storage.packing import tensor_text, text_tensor
from torchmemq.nn.spaces import Space
from torchmemq.qlearning.envs.external.codec import meaning_of


class Meaning(NamedTuple):
    agents: list[str]
    """In the order of the tables. A single agent has the empty name."""
    structure: dict[str, str]
    """The spaces and the kind of learner. Where any of it differs, nothing that was stored can be used."""
    gamma: float
    cousins: list[str]
    """Where these two differ, the samples still hold, and the tables do not."""

    def tensor(self) -> Tensor:
        return text_tensor([json.dumps(self._asdict())])

    def plan_keys(self) -> list[str]:
        """Write γ and the cousins as keys, so that torch reports a difference in them as it does a missing parameter."""
        repeats = [self.cousins[:place].count(name) for place, name in enumerate(self.cousins)]
        names = (name + f" {repeat + 1}" * (repeat > 0) for name, repeat in zip(self.cousins, repeats, strict=True))
        return [f"gamma={self.gamma}", *(f"cousins.{name}" for name in names)]

    def conflict_with(self, stored: "Meaning") -> str:
        """Name the first difference in the agents or the structure. It is empty if there is none."""
        if stored.agents != self.agents:
            return f"The stored agents are {', '.join(stored.agents):.200}, and these {', '.join(self.agents):.200}."
        for name, ours in self.structure.items():
            if (theirs := stored.structure.get(name)) != ours:
                return f"The stored {name} is {theirs!s:.300}, and this one {ours:.300}."
        return ""


def meaning_in(tensor: Tensor) -> Meaning:
    return Meaning(**json.loads(*tensor_text(tensor)))


def name_text(name: Any) -> str:
    """Write an agent's name, alike for NumPy's strings and numbers and for Python's."""
    return repr(name.item() if isinstance(name, np.generic) else name)


def of_spaces(whose: str, observations: Space, actions: Space) -> dict[str, str]:
    spaces = {"observation": observations, "action": actions}
    return {f"{kind}{whose}": "; ".join(meaning_of(space.codec)) for kind, space in spaces.items()}
