"""Reads a team's twins into joint steps: a PettingZoo simulator, or what an earlier team has seen."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.errors import InputError
from torchmemq.nn.by_agent import Agents
from torchmemq.nn.joint_learning import JointSteps
from torchmemq.qlearning.cousins.sources import probing_action
from torchmemq.qlearning.cousins.stepping import EPISODE_STEPS
from torchmemq.qlearning.envs.external.seat import RESET, STEP, brief, parts_of
from torchmemq.qlearning.envs.joint import JointRecord

TWIN_STEPS = 8192
"""The joint steps that are taken in a simulator which is not given as a ``Twin``."""


class EarlierTeam(NamedTuple):
    """What ``MixedMEMQ.as_twin`` gives."""

    possible_agents: list[Any]
    sizes: dict[Any, tuple[int, int]]
    """By agent, of its states and its actions."""
    record: JointRecord


def sizes_of(agents: Agents) -> dict[Any, tuple[int, int]]:
    return {name: (agents.observations[name].size, agents.actions[name].size) for name in agents.names}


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
    if source.sizes != sizes_of(agents):
        raise InputError("The twin's agents have other spaces than the team's. Give a twin with the same spaces.")
    order = [source.possible_agents.index(name) for name in agents.names]
    return JointRecord._make(part[:, order] if part.dim() > 1 else part for part in source.record)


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
        chosen = probing_action(_allowed(agents, exists, infos), anywhere, keys, step)[0, 0].tolist()
        actions = {
            name: agents.actions[name].element(n) for name, n in zip(agents.names, chosen, strict=True) if name in seen
        }
        reached, rewards, ended, cut, infos = parts_of(env.step(actions), STEP, "step", "it")
        rows.append(agents.steps(seen, actions, rewards, reached, ended).rows())
        seen, age = {name: reached[name] for name in env.agents if not (ended.get(name) or cut.get(name))}, age + 1
    steps = JointSteps._make(torch.from_numpy(np.concatenate(rows)).unbind(1))
    state, action, next_state = (torch.as_tensor(part).long() for part in (steps.state, steps.action, steps.next_state))
    flags = (torch.as_tensor(flag)[:, 0] > 0 for flag in (steps.coordinated, steps.stays_coordinated))
    return JointRecord(state, action, torch.as_tensor(steps.cost).float(), next_state, *flags)


def _allowed(agents: Agents, exists: torch.Tensor, infos: Any) -> torch.Tensor:
    """Narrow the actions that exist by any ``action_mask`` in the agents' infos."""
    allowed = exists.clone()
    for agent, name in enumerate(agents.names):
        if (mask := infos.get(name, {}).get("action_mask")) is not None and np.any(mask):
            allowed[0, agent, 0, : len(mask)] = torch.as_tensor(np.asarray(mask) != 0)
    return allowed
