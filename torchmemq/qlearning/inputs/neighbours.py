"""Reads a user's graph of who may disturb whom."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError


def may_disturb(graph: Any, names: Sequence[Any], argument: str) -> Tensor:
    """Return ``[agent, other]``: whether the other may disturb the agent.

    Args:
        graph: a dict from an agent to those who may disturb it; a matrix of that shape, in the order of ``names``; or a
            NetworkX graph, in which a directed edge runs from the one who disturbs.
    """
    if hasattr(graph, "is_directed"):
        graph = graph.pred if graph.is_directed() else graph.adj
    flags = _of_dict(graph, names, argument) if isinstance(graph, Mapping) else _of_matrix(graph, len(names), argument)
    return flags.fill_diagonal_(False)


def _of_dict(graph: Mapping[Any, Any], names: Sequence[Any], argument: str) -> Tensor:
    number, flags = {name: n for n, name in enumerate(names)}, torch.zeros(len(names), len(names), dtype=torch.bool)
    for name, others in graph.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            raise InputError(f"{argument}[{name!r}]={others!r}: give a list of agents.")
        others = list(others)
        if unknown := [each for each in (name, *others) if each not in names]:
            raise InputError(
                f"{argument} names the agent {unknown[0]!r}, which the team lacks. Its first is {names[0]!r}."
            )
        flags[number[name], [number[other] for other in others]] = True
    return flags


def _of_matrix(graph: Any, agents: int, argument: str) -> Tensor:
    try:
        matrix = graph.toarray() if hasattr(graph, "toarray") else graph.cpu() if isinstance(graph, Tensor) else graph
        matrix = np.asarray(matrix).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{argument}: give a dict of lists by agent, a matrix, or a NetworkX graph.") from None
    if matrix.shape != (agents, agents) or np.isnan(matrix).any():
        raise InputError(
            f"{argument} has the shape {list(matrix.shape)}. Give {agents} rows of {agents} flags, without NaN."
        )
    return torch.from_numpy(matrix != 0)
