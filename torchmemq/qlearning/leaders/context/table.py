"""A joint table for any problem: a sum of one term for each agent.

    Q̄(s, a) = Σᵢ T(sᵢ, aᵢ, contextᵢ(s, a))

``envs/joint.py`` defines contexts. An agent that has left has the state −1, and no term.
Joint states and actions are ``[run, batch, agent]``.
"""

import itertools

import torch
from torch import Tensor

from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context, joint_actions
from torchmemq.qlearning.kernels.tables import rows
from torchmemq.qlearning.leaders.context.conflicts import MAX_ENUMERATED, Conflicts
from torchmemq.qlearning.tables.dense import DenseTable

_TERMS_AT_ONCE = 2**21


class TermTable:
    def __init__(self, terms: DenseTable, action_mask: Tensor, context: Context | Conflicts) -> None:
        self.terms, self.action_mask = terms, action_mask
        self.conflicts = context if isinstance(context, Conflicts) else None
        self.context = Context(context.of, DEFAULT_CONTEXT.values) if isinstance(context, Conflicts) else context
        self.has_own_context = self.conflicts is None and context is not DEFAULT_CONTEXT
        self._agents, self._actions = terms.values.shape[1], action_mask.shape[-1]
        self.searches_exactly = self._actions**self._agents <= MAX_ENUMERATED

    def read(self, state: Tensor, action: Tensor, coordinated: Tensor | None = None) -> Tensor:
        """Return each agent's term."""
        return self.terms.read(state, self.context.columns(state, action, coordinated))

    def changed_by_others(self, state: Tensor, action: Tensor, greedy: Tensor) -> Tensor:
        """Say whether each agent's context would have been another, had all the others taken their ``greedy`` action."""
        if self.conflicts is None:
            return self.context.changed_by_others(state, action, greedy)
        return self.conflicts.counted(state, action, greedy) != self.conflicts.of(state, action)

    def least_apart(self, state: Tensor, allowed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return each agent's least term in an uncoordinated state, and its action."""
        value, action = self._rows(state, allowed)[..., -1].min(-1)
        return value, action

    def least(self, state: Tensor, where: Tensor, allowed: Tensor | None = None) -> Tensor:
        """Return the joint action with the least sum in the states ``where[run, batch]``. Elsewhere it is only in range.

        ``allowed[run, batch, agent, action]`` takes the place of the masks.
        """
        if self.conflicts is None:
            return self._searched(state, where, allowed)
        if allowed is None:
            action = self.conflicts.least(self.terms.values, self.action_mask, state, where)
        else:
            action = self._least_within(self.conflicts, state, where, allowed)
        if not self.conflicts.has_unlisted:
            return action
        is_unlisted = self.conflicts.is_unlisted[:, None]
        return self._searched(state, where & is_unlisted, allowed).where(is_unlisted[..., None], action)

    def _least_within(self, conflicts: Conflicts, state: Tensor, where: Tensor, allowed: Tensor) -> Tensor:
        """Search on a table that has a row for each place in the batch, since each may have a mask of its own."""
        place = torch.arange(state.shape[1], device=state.device)[:, None].expand_as(state).masked_fill(state < 0, -1)
        terms, valid = (part.transpose(1, 2).contiguous() for part in (self.terms.rows(state), allowed))
        return conflicts.least(terms, valid, place, where)

    def _searched(self, state: Tensor, where: Tensor, allowed: Tensor | None) -> Tensor:
        """Search under any context, by asking it about whole joint actions."""
        action = torch.zeros_like(state)
        # Another device searches them all, rather than be asked how many there are.
        most = int(where.sum(1).max()) if where.is_cpu else where.shape[1]
        first = where.long().argsort(dim=1, descending=True, stable=True)[:, :most]
        candidates = self._actions**self._agents if self.searches_exactly else self._actions * self._agents
        at_once = max(1, _TERMS_AT_ONCE // (len(state) * candidates * self._agents))
        search = self._enumerate if self.searches_exactly else self._descend
        for some in first.split(at_once, dim=1) if most else ():
            place = some[..., None].expand(-1, -1, self._agents)
            searched = state.gather(1, place)
            flags = None if allowed is None else allowed.take_along_dim(place[..., None], 1)
            action.scatter_(1, place, search(searched, self._rows(searched, flags)))
        return action

    def _rows(self, state: Tensor, allowed: Tensor | None) -> Tensor:
        """Return the terms ``[run, batch, agent, action, context]``, infinite where masked.

        An agent that has left takes action 0.
        """
        has_left = (state < 0)[..., None]
        is_first = torch.arange(self._actions, device=state.device) == 0
        valid = torch.where(has_left, is_first, rows(self.action_mask, state) if allowed is None else allowed)
        terms = self.terms.rows(state).masked_fill(has_left, 0).unflatten(-1, (self._actions, -1))
        return terms.masked_fill(~valid[..., None], torch.inf)

    def _totals(self, state: Tensor, terms: Tensor, candidates: Tensor) -> Tensor:
        """Sum the terms of ``candidates[run, batch, candidate, agent]``."""
        repeated = state[:, :, None].expand_as(candidates)
        shown = candidates
        if self.has_own_context:
            # A user's function is shown no masked action. The total is infinite there, whatever the contexts.
            is_valid = terms[..., 0].isfinite()
            shown = candidates.where(is_valid.mT.gather(2, candidates), is_valid.long().argmax(-1)[:, :, None])
        of = self.context.of if self.has_own_context else DEFAULT_CONTEXT.of
        context = of(repeated.flatten(1, 2), shown.flatten(1, 2)).view_as(candidates)
        column = torch.add(context, candidates, alpha=self.context.width)
        # Unlike a sum, a cumulative one has the same last bit wherever a run lies in memory.
        return terms.flatten(-2).mT.gather(2, column).cumsum(-1)[..., -1]

    def _enumerate(self, state: Tensor, terms: Tensor) -> Tensor:
        every = joint_actions(self._agents, self._actions, state.device)
        totals = self._totals(state, terms, every.expand(*state.shape[:2], -1, -1))
        return every[totals.argmin(-1)]

    def _descend(self, state: Tensor, terms: Tensor) -> Tensor:
        """Search locally. Each agent starts on its best action in the worst context, and then the most helpful change is made."""
        action = terms[..., :-1].amax(-1).argmin(-1)
        total = self._totals(state, terms, action[:, :, None])[..., 0]
        change = torch.arange(self._agents * self._actions, device=state.device)[:, None]
        is_changed = change // self._actions == torch.arange(self._agents, device=state.device)
        changes_between_waits = 1 if state.is_cpu else self._agents + 1
        for turn in itertools.count(1):
            candidates = torch.where(is_changed, change % self._actions, action[:, :, None])
            least, best = self._totals(state, terms, candidates).min(-1)
            helps = least < total
            if turn % changes_between_waits == 0 and not helps.any():
                break
            changed = candidates.take_along_dim(best[..., None, None], dim=2)[:, :, 0]
            action, total = torch.where(helps[..., None], changed, action), least.minimum(total)
        return action
