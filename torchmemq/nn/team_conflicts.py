"""Gives the conflicts that a team's leader has learned under the user's names."""

from typing import Any, NamedTuple

from torchmemq.nn.by_agent import Agents
from torchmemq.qlearning.leaders.context.leader import ContextLeader


class Conflict(NamedTuple):
    """An ``agent`` that takes its ``action`` fares worse when the ``other`` takes ``others_action``."""

    agent: Any
    action: Any
    other: Any
    others_action: Any
    strength: float
    """The discounted reward that the agent loses by it, when no other conflict is taken."""


def named_conflicts(agents: Agents, leader: ContextLeader) -> list[Conflict] | None:
    def named(agent: int, action: int) -> tuple[Any, Any]:
        name = agents.names[agent]
        return name, agents.actions[name].element(action)

    if (conflicts := leader.table.conflicts) is None or (rows := conflicts.rows(0, named)) is None:
        return None
    return sorted(map(Conflict._make, rows), key=lambda conflict: -conflict.strength)
