"""Reads a twin's source into a table of transitions."""

import inspect
import math
import os
import warnings
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files
from torchmemq.core.storage.packing import unpack
from torchmemq.qlearning.cousins import stepping
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.envs.contexts import InContext
from torchmemq.qlearning.envs.external.codec import Codec, meaning_of
from torchmemq.qlearning.envs.external.declared import contradiction
from torchmemq.qlearning.envs.external.seat import Seat, brief
from torchmemq.qlearning.envs.joint import JointRecord
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.kernels.tables import explore, rows
from torchmemq.qlearning.tables.finite_model import FiniteModel
from torchmemq.qlearning.tables.sparse_model import SparseModel, offsets_of

Table = SparseModel
"""Released pickles of a twin name its model so."""


def tabulated(state: Any, action: Any, next_state: Any, weight: Any, cost: Any, sizes: tuple[int, int]) -> SparseModel:
    """Make a model from flat lists of transitions with their counts or probabilities. The next state −1 is termination."""
    state, action, next_state = (torch.as_tensor(part).cpu().long() for part in (state, action, next_state))
    weight, cost = (torch.as_tensor(part).cpu().double() for part in (weight, cost))
    if not cost.isfinite().all():
        raise InputError("A twin gave a reward that is not finite. Give finite rewards.")
    pair, pairs, outcomes = state * sizes[1] + action, math.prod(sizes), sizes[0] + 1
    total = pair.bincount(weight, minlength=pairs).clamp(min=1e-300)
    move, which = (pair * outcomes + next_state + 1).unique(return_inverse=True)
    first = offsets_of((move // outcomes).bincount(minlength=pairs))
    probability = which.bincount(weight) / total[move // outcomes]
    mean = pair.bincount(weight * cost, pairs) / total
    return SparseModel(first, move % outcomes - 1, probability.float(), mean.float(), sizes)


def counted(state: Any, action: Any, next_state: Any, count: Any, cost: Any, sizes: tuple[int, int]) -> SparseModel:
    """Make a model from transitions that were sampled, each ``count`` times. It keeps how well each pair is known."""
    pair = (torch.as_tensor(state) * sizes[1] + torch.as_tensor(action)).cpu().long()
    visits = pair.bincount(torch.as_tensor(count).cpu().double(), minlength=math.prod(sizes))
    model = tabulated(state, action, next_state, count, cost, sizes)
    return model._replace(samples=int(visits.sum()), visits=visits.float())


def check_sizes(name: str, theirs: Any, ours: Any) -> None:
    if tuple(theirs) != tuple(ours):
        raise InputError(
            f"The {name} has {theirs[0]:,} states and {theirs[1]:,} actions, and the real problem has {ours[0]:,} and "
            f"{ours[1]:,}. Give a twin with the same spaces."
        )


def checked(source: Any) -> Any:
    """Check a twin's source. An agent is read at once, since it may go on learning."""
    if hasattr(source, "as_twin"):
        return source.as_twin()
    if isinstance(
        source, FiniteModel | Environment | InContext | JointRecord | SparseModel | str | os.PathLike
    ) or hasattr(source, "observation_space"):
        return source
    try:
        inspect.signature(source).bind("observation", "action", "rng")
    except (TypeError, ValueError):
        raise InputError(
            f"source={brief(source)}: give a FiniteModel, a Gymnasium environment, an agent, a run's folder, "
            "or a function step(observation, action, rng)."
        ) from None
    return source


def read(source: Any, real: EnvironmentView, samples: int, member: int = 0) -> SparseModel:
    """Return the source's model. Each ``member`` of a family is sampled with random numbers of its own."""
    seed = real.batch.seed + member
    if isinstance(source, SparseModel):
        return source
    if isinstance(source, FiniteModel):
        return _of_model(source, real.spaces.states)
    if isinstance(source, InContext):
        record = joint_record(source, real, samples)
        column = source.context.columns(record.state[None], record.action[None], record.coordinated[None])[0]
        return of_joint_steps(record, column, real.spaces[1:3])
    if isinstance(source, str | os.PathLike):
        return _of_run(Path(source).expanduser())
    if isinstance(source, Environment):
        with closing(source):
            return _of_environment(source, real, samples, seed)
    if hasattr(source, "observation_space"):
        return _of_gymnasium(source, real, samples, seed)
    rows = stepping.from_every_pair(source, _codecs_of(real), samples, seed)
    return counted(*np.array(rows, float).T, real.spaces[1:3])  # type: ignore[call-arg]


def _codecs_of(real: EnvironmentView) -> tuple[Codec, Codec]:
    """Return how the real problem numbers its observations and its actions."""
    parts = getattr(real, "state_parts", ())
    parts = parts if parts and math.prod(parts) == real.spaces.states else (real.spaces.states,)
    return getattr(real, "codecs", None) or (Codec(parts, (0,) * len(parts)), Codec((real.spaces.actions,), (0,)))


def _check_bins(seat: Seat, real: EnvironmentView) -> None:
    """Refuse a twin in whose spaces a number means something else than in the real ones."""
    for name, twins, reals in zip(
        ("observation", "action"), (seat.states, seat.actions), _codecs_of(real), strict=True
    ):
        # A problem that was given by its sizes alone does not say what its numbers stand for.
        if len(twins.sizes) != len(reals.sizes) or (type(reals) is Codec and type(twins) is not Codec):
            continue
        for part, (of_twin, of_real) in enumerate(zip(meaning_of(twins), meaning_of(reals), strict=True)):
            if of_twin != of_real:
                raise InputError(
                    f"Part {part} of the twin's {name} is {of_twin:.200}, and the real one {of_real:.200}, so their bins "
                    "differ. Give a twin with the same spaces."
                )


def _of_model(model: FiniteModel, states: int) -> SparseModel:
    """Read a ``FiniteModel``. It may have one more state than the problem: the end, which stays where it is for nothing."""
    count, actions = model.cost.shape
    last = model.next_state[int(model.first[-1 - actions]) :]
    has_end = count == states + 1 and bool((last == states).all()) and not model.cost[-1].any()
    pairs = (count - has_end) * actions
    next_state = model.next_state.masked_fill(model.next_state == states, -1) if has_end else model.next_state
    cost = model.cost.flatten()[:pairs].float()
    moves, sizes = int(model.first[pairs]), (count - has_end, actions)
    return SparseModel(model.first[: pairs + 1], next_state[:moves], model.probability[:moves].float(), cost, sizes)


def _of_environment(env: Environment, real: EnvironmentView, samples: int, seed: int) -> SparseModel:
    """Read one of our environments, which has one run. Without a model, its streams act at random."""
    check_sizes("twin", env.spaces[1:3], real.spaces[1:3])
    if hasattr(env, "new_copy") and env.spaces.agents == 1:
        return _of_gymnasium(env.new_copy(), real, samples, seed)
    if (model := env.model()) is not None:
        return _of_model(model, env.spaces.states)
    keys, steps = env.batch.generator("exploration").keys, []
    for step in range(-(-samples // env.batch.streams)):
        state = env.observe().state
        taken = env.advance(explore(env.action_mask, state, state, 1.0, keys, step))
        steps.append((state, taken.action, taken.next_state, taken.cost))
    return _of_steps(steps, real)


def _of_steps(steps: Sequence[tuple[Tensor, ...]], real: EnvironmentView) -> SparseModel:
    """Make a model from steps that each hold the states, actions, next states and costs of one run's streams."""
    state, action, next_state, cost = (torch.cat(parts, dim=1).flatten() for parts in zip(*steps, strict=True))
    table = counted(state, action, next_state, torch.ones_like(cost), cost, (real.spaces.states, real.spaces.actions))
    return table._replace(samples=len(steps) * steps[0][0].shape[1])


def probing_action(mask: Tensor, state: Tensor, keys: Tensor, step: int) -> Tensor:
    """Choose the actions in a team's simulator. Random agents may never be alone, so in turn all keep to one, but for a few."""
    turn, common = divmod(step, mask.shape[-1])
    straying = 1.0 if turn % 2 else 1 / state.shape[-1]
    action = explore(mask, state, state, 1.0, keys, 2 * step).masked_fill(rows(mask, state)[..., common], common)
    return explore(mask, state, action, straying, keys, 2 * step + 1)


def joint_record(source: InContext, real: EnvironmentView, samples: int) -> JointRecord:
    """Take so many joint steps in a team's simulator."""
    env, context = source
    with closing(env):
        check_sizes("twin", env.spaces[1:3], (real.spaces.states, real.spaces.actions // context.width))
        keys, steps = env.batch.generator("exploration").keys, []
        for step in range(-(-samples // env.batch.streams)):
            state, coordinated = env.observe()[:2]
            taken = env.advance(probing_action(env.action_mask, state, keys, step))
            now, then = (part.masked_fill(part == env.absent_state, -1) for part in (state, taken.next_state))
            steps.append((now, taken.action, taken.cost, then, coordinated, taken.next.coordinated))
    return JointRecord._make(torch.cat(parts, 1)[0].cpu() for parts in zip(*steps, strict=True))


def of_joint_steps(record: JointRecord, column: Tensor, sizes: Any, agents: slice = slice(None)) -> SparseModel:
    """Make the model of some agents' terms, from the ``column[step, agent]`` of each step: its action with its context."""
    is_there = record.state[:, agents] >= 0
    state, column, next_state, cost = (
        part[:, agents][is_there] for part in (record.state, column, record.next_state, record.cost)
    )
    return counted(state, column, next_state, torch.ones_like(cost), cost, tuple(sizes))._replace(
        samples=len(record.state)
    )


def _of_gymnasium(env: Any, real: EnvironmentView, samples: int, seed: int) -> SparseModel:
    from gymnasium import wrappers

    cutting = {"bins": getattr(real, "bins", None), "exact_integers": getattr(real, "exact_integers", True)}
    seat = Seat(env.observation_space, env.action_space, "The twin", **cutting)  # type: ignore[arg-type]
    sizes, parts = (seat.states.size, seat.actions.size), getattr(real, "state_parts", ())
    check_sizes("twin", sizes, real.spaces[1:3])
    if min(len(parts), len(seat.states.sizes)) > 1 and tuple(parts) != seat.states.sizes:
        raise InputError(
            f"The twin's observation has the parts {list(seat.states.sizes)}, and the real one {list(parts)}. "
            "Give a twin with the same spaces."
        )
    _check_bins(seat, real)
    inner = env
    while type(inner) in (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker):
        inner = inner.env
    declared = getattr(inner, "P", None)
    if isinstance(declared, dict) and (fault := contradiction(declared, inner, seat, stepping.EPISODE_STEPS, samples)):
        warnings.warn(f"The twin is sampled, since {fault}.", stacklevel=2)
    elif isinstance(declared, dict):
        rows = [
            (
                seat.states.encode(state),
                seat.actions.encode(action),
                -1 if ends else seat.states.encode(reached),
                chance,
                -reward,
            )
            for state, by_action in declared.items()
            for action, outcomes in (by_action.items() if isinstance(by_action, dict) else enumerate(by_action))
            for chance, reached, reward, ends in outcomes
        ]
        return tabulated(*np.array(rows, float).T, sizes)  # type: ignore[call-arg]
    return counted(*np.array(stepping.walk(env, seat, samples, seed), float).T, sizes)  # type: ignore[call-arg]


def _of_run(folder: Path) -> SparseModel:
    """Read the buffers of a stored run's checkpoints, all together."""
    _, states, actions = unpack(files.read_tensors(folder / files.POLICY, "policy", prefix="run0/")[0])[
        "spaces"
    ].tolist()
    columns = []
    for path in sorted(folder.glob("checkpoints/*.safetensors")):
        if ptt := unpack(files.read_tensors(path, "checkpoint", prefix="learner.memq.ptt.")[0]):
            buffer, entry = (ptt["successors.owner"] >= 0).nonzero(as_tuple=True)
            pair = buffer, ptt["successors.owner"][buffer, entry]
            moves = ptt["successors.keys"][buffer, entry, 0], ptt["successors.fields.count"][buffer, entry]
            columns.append(
                (ptt["pairs.owner"][pair], ptt["pairs.keys"][pair][:, 0], *moves, ptt["pairs.fields.cost"][pair])
            )
    if not columns or files.read_json(folder / files.CONFIG)["settings"]["algo"]["name"] == "central_memq":
        raise InputError(
            f"{folder}: it holds no buffer of samples. Give a run of memq or mixed_memq, with its checkpoints."
        )
    state, action, next_state, count, cost = map(torch.cat, zip(*columns, strict=True))
    return counted(state, action, next_state, count, cost, (states, actions))
