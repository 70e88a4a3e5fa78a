"""Reads a team's twins into joint steps: a PettingZoo simulator, or what an earlier team has seen."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.errors import InputError
from torchmemq.nn.by_agent import Agents
from torchmemq.nn.joint_learning import JointSteps
from torchmemq.nn.joint_steps import Given, checked_steps
from torchmemq.nn.transitions import checked_mask
from torchmemq.qlearning.cousins.sources import probing_action
from torchmemq.qlearning.cousins.stepping import EPISODE_STEPS
from torchmemq.qlearning.envs.external.codec import meaning_of
from torchmemq.qlearning.envs.external.layout import MASK
from torchmemq.qlearning.envs.external.seat import RESET, STEP, allows_any, brief, parts_of
from torchmemq.qlearning.envs.joint import JointRecord

TWIN_STEPS = 8192
"""The joint steps that are taken in a simulator which is not given as a ``Twin``."""


class EarlierTeam(NamedTuple):
    """What ``MixedMEMQ.as_twin`` gives."""

    possible_agents: list[Any]
    spaces: dict[Any, list[list[str]]]
    """By agent, what the numbers of its states and its actions mean."""
    record: JointRecord


def meanings_of(agents: Agents) -> dict[Any, list[list[str]]]:
    return {name: list(map(meaning_of, codecs)) for name, codecs in agents.codecs().items()}


def earlier_team(agents: Agents, recent: Any) -> EarlierTeam:
    """Make a twin of the ``recent`` steps of a team's leader."""
    if not recent.count or not recent.is_whole:
        raise InputError(
            "A team as a twin must have from 1 to 65,536 joint steps, with each agent's rewards. Give a simulator."
        )
    state, action, next_state, _, *flags = (part[0].cpu() for part in recent.newest())
    record = JointRecord(state, action, recent.details().cost[0].cpu().clone(), next_state, *flags)
    return EarlierTeam(agents.names, meanings_of(agents), record)


def in_order(record: JointRecord, order: list[int]) -> JointRecord:
    return JointRecord._make(part[:, order] if part.dim() > 1 else part for part in record)


def read_twin(agents: Agents, seed: int, source: Any, samples: int) -> JointRecord:
    if set(source.possible_agents) != set(agents.names):
        raise InputError(
            f"The twin has the agents {brief(list(source.possible_agents))}, and the team {brief(agents.names)}. "
            "Give a twin with the same agents."
        )
    if not isinstance(source, EarlierTeam):
        try:
            return _sampled(agents, seed, source, samples)
        except InputError as fault:
            raise InputError(f"The twin: {fault}") from None
    if source.spaces != meanings_of(agents):
        raise InputError("The twin's agents have other spaces than the team's. Give a twin with the same spaces.")
    return in_order(source.record, [source.possible_agents.index(name) for name in agents.names])


def _sampled(agents: Agents, seed: int, env: Any, samples: int) -> JointRecord:
    if hasattr(env, "agent_iter"):
        raise InputError("it takes the agents' actions in turn. Give its parallel_env.")
    counts = torch.tensor([space.size for space in agents.actions.values()])
    exists = (torch.arange(int(counts.max())) < counts[:, None])[None, :, None]
    keys, rows = Batch(seed).generator("twin").keys, []
    anywhere, seen, age = torch.zeros(1, 1, len(counts), dtype=torch.long), dict[Any, Any](), EPISODE_STEPS
    for step in range(samples):
        if age == EPISODE_STEPS or not seen:
            (seen, infos), age = parts_of(env.reset(seed=None if step else seed % 2**31), RESET, "reset", "it"), 0
        chosen = probing_action(_allowed(agents, exists, seen, infos), anywhere, keys, step)[0, 0].tolist()
        actions = {
            name: agents.actions[name].element(n) for name, n in zip(agents.names, chosen, strict=True) if name in seen
        }
        reached, rewards, ended, cut, infos = parts_of(env.step(actions), STEP, "step", "it")
        rows.append(checked_steps(agents, Given(seen, actions, rewards, reached, ended)).rows())
        seen, age = {name: reached[name] for name in env.agents if not (ended.get(name) or cut.get(name))}, age + 1
    steps = JointSteps._make(torch.from_numpy(np.concatenate(rows)).unbind(1))
    state, action, next_state = (torch.as_tensor(part).long() for part in (steps.state, steps.action, steps.next_state))
    flags = (torch.as_tensor(flag)[:, 0] > 0 for flag in (steps.coordinated, steps.stays_coordinated))
    return JointRecord(state, action, torch.as_tensor(steps.cost).float(), next_state, *flags)


def _allowed(agents: Agents, exists: torch.Tensor, seen: Any, infos: Any) -> torch.Tensor:
    """Narrow the actions that exist by any ``action_mask`` in the agents' observations or infos."""
    allowed = exists.clone()
    for agent, name in enumerate(agents.names):
        mask = agents.observations[name].mask_in(seen.get(name))
        if (mask := infos.get(name, {}).get(MASK) if mask is None else mask) is not None and allows_any(mask):
            (flags,) = checked_mask(mask, MASK, (), agents.actions[name])
            allowed[0, agent, 0, : len(flags)] = torch.from_numpy(flags)
    return allowed
