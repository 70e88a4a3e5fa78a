"""The optimum of several agents, from their joint model."""

import functools

import torch

from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.envs.contexts import context_of
from torchmemq.qlearning.envs.joint import joint_actions, mask_by_context
from torchmemq.qlearning.leaders.context.corrections import Entries
from torchmemq.qlearning.leaders.context.fixed import FixedContextLeader
from torchmemq.qlearning.leaders.context.table import TermTable
from torchmemq.qlearning.oracles.solver import Solution, solved
from torchmemq.qlearning.policies.tabular import MixedPolicy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.finite_model import FiniteModel


@functools.lru_cache(maxsize=1)
def solution_of(model: FiniteModel, gamma: float) -> Solution:
    return solved(model, gamma)


def optimal_joint_policy(env: Environment, gamma: float) -> MixedPolicy:
    """Return a leader that always decides, whose terms are 0 and whose corrections are Q*."""
    joint, context, (agents, _, actions) = env.joint_model(), context_of(env), env.spaces[:3]
    assert joint is not None
    solution = solution_of(joint.model, gamma)
    terms = DenseTable(mask_by_context(env.action_mask, context), agents, counted=False)
    leader = FixedContextLeader(TermTable(terms, env.action_mask, context), env.absent_state)
    state, action = joint.model.mask[: len(joint.state)].nonzero(as_tuple=True)
    q = solution.q[state, action].float()
    entries = leader.present(joint.state[state]), joint_actions(agents, actions)[action], q
    parts = *entries, solution.policy[state] == action, torch.zeros_like(q)
    leader.corrections.replace([Entries._make(part.to(env.batch.device) for part in parts)] * env.batch.runs)
    leader.ready.fill_(True)
    return MixedPolicy(DenseTable(env.action_mask, agents, counted=False), leader, always=True)
