"""Plans one run's terms on their models: T = c + γ·P·v, where v(s) is what an agent in s adds to the joint value.

v has two parts. The agent's *direct* part is the mean of its terms in the joint states that the last steps landed in. The other
is its effect on the others: a full queue makes them wait. That is fitted by ridge regression of what the direct parts leave
of the joint value, on the agents' states. Without it each term would be selfish about the future.

Where agents leave, that effect ends with the others, which a sum cannot say: waiting would seem to help them for ever.
So a problem with termination has the direct part alone.

A problem's own context also tells of the joint state, and so of the next one: two robots that face each other will
still do so. So v then depends on the context too, as far as there are landings by it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import sums_by
from torchmemq.qlearning.cousins.base import Samples
from torchmemq.qlearning.memq.mixture import Model
from torchmemq.qlearning.memq.planning import (
    SWEEPS_PER_POLICY,
    Blended,
    allowed_error,
    backed_up,
    most_rounds,
    side_by_side,
)

RIDGE, MAX_FITTED_STATES = 10.0, 512
"""The first is in landings. Only the commonest states get an effect on the others."""
EARLIER_WEIGHT = 1e-3
"""In landings: of all that was ever done in a state. It speaks for the states that no late step has reached."""
LEAST_VISITS = 30
"""An action that has met a context less often, in all states together, is taken to fare as in its worst context."""
LEAST_VISITS_IF_SPARSE = 3
"""On a sparse graph an agent is often undisturbed, and exploring would seldom make that context known."""
USUAL_LANDINGS = 10.0
"""On a sparse graph each state gets so many landings with the agent's usual choices, in place of its early random ones."""
DIVERGED = 100
"""The growth of the change in a sweep at which the effects on the others are given up."""


class NextStates(NamedTuple):
    """The joint states that the last steps led to."""

    state: Tensor
    """``[step, agent]``."""
    coordinated: Tensor
    context: Tensor | None
    """``[step, agent]``, in the step that led there, if it is the problem's own."""


def no_better_than_seen(model: Model) -> Blended:
    """Return the model, in which no untried term costs less than its state's cheapest tried one, unless a twin says so.

    A learned cousin adds up effects, and may promise too much where they were never seen together.
    The leader would then plan to go there.
    """
    blended, is_untried = model.mixture.blended, model.mixture.visits == 0
    if model.blend.has_twins:
        return blended
    cheapest = blended.cost.masked_fill(is_untried, torch.inf).amin(-1, keepdim=True)
    return blended._replace(cost=blended.cost.maximum(cheapest).where(is_untried & cheapest.isfinite(), blended.cost))


class TermPlan:
    """Tables are ``[buffer, state, …]``. There is one buffer for all agents, or one for each."""

    def __init__(
        self,
        models: Sequence[Blended],
        samples: Sequence[Samples],
        worth: Tensor,
        landings: NextStates,
        width: int,
        is_sparse: bool = False,
    ) -> None:
        """Set up the planning. ``worth[buffer]`` is how many samples of a pair the cousins are worth.

        On a graph that ``is_sparse``, policy iteration would swing between serving one set of agents and another. So the
        choices of all its rounds are averaged, as in fictitious play.
        """
        self._model, self._width, self._is_led = side_by_side(models), width, landings.coordinated[:, None]
        self._valid = torch.stack([model.cost.isfinite() for model in models])
        self._unknown = torch.stack([model.unknown for model in models]).view_as(self._valid)
        buffers, states, _ = self._valid.shape
        self._is_there, self._is_sparse = landings.state >= 0, is_sparse
        buffer = torch.arange(landings.state.shape[1], device=landings.state.device) % buffers
        self._place = buffer * states + landings.state.clamp(min=0)

        self._came_by = None if landings.context is None else (self._place * width + landings.context).flatten()

        visits = torch.zeros_like(self._valid, dtype=torch.float32)
        for table, of_buffer in zip(visits, samples, strict=True):
            table.index_put_((of_buffer.state, of_buffer.action), of_buffer.count.float(), accumulate=True)
        is_rare = self._by_context(
            visits.sum(1, keepdim=True) < (LEAST_VISITS_IF_SPARSE if is_sparse else LEAST_VISITS)
        )
        self._is_rare = is_rare & ~is_rare.all(-1, keepdim=True)
        self._is_tried = visits > 0
        self._doubt = (~self._is_tried & self._is_tried.any(-1, keepdim=True)) / (1 + worth[:, None, None])
        # A state that was never met is taken to go as the others do.
        earlier = (visits + EARLIER_WEIGHT * (visits.mean(1, keepdim=True) + EARLIER_WEIGHT)) * self._valid
        self._earlier = EARLIER_WEIGHT * earlier / earlier.sum(-1, keepdim=True)
        self._never_ends = all(bool((of_buffer.next_state >= 0).all()) for of_buffer in samples)
        self._chosen = torch.zeros_like(visits)
        self.penalty = torch.zeros_like(visits)
        """``[buffer, state, action·context]``. It is added to the terms that are chosen by, and is no part of the values."""
        if self._never_ends:
            self._prepare_regression(buffers * states)

    def _by_context(self, table: Tensor) -> Tensor:
        return table.unflatten(-1, (-1, self._width))

    def _prepare_regression(self, places: int) -> None:
        landed = self._place[self._is_there].bincount(minlength=places)
        self._fitted = landed.argsort(descending=True, stable=True)[: min(MAX_FITTED_STATES, int((landed > 0).sum()))]
        count = len(self._fitted)
        feature = torch.full_like(landed, count).index_put((self._fitted,), torch.arange(count, device=landed.device))
        agents_in = self._earlier.new_zeros(len(self._place), count + 1)
        agents_in = agents_in.scatter_add(1, feature[self._place], self._is_there.float())[:, :-1]
        gram = agents_in.T @ agents_in + RIDGE * torch.eye(count, device=landed.device)
        self._regression = torch.linalg.solve(gram, agents_in.T)

    def _backed_up(self, value: Tensor, gamma: float) -> Tensor:
        """Back up ``value[buffer, state, context]``, which may have one column for all contexts."""
        by_column = [
            backed_up(self._model, column.flatten(), gamma).view_as(self._valid)
            + gamma * self._unknown * column.mean(-1)[:, None, None]
            for column in value.permute(2, 0, 1).contiguous()
        ]
        if len(by_column) == 1:
            return by_column[0]
        return self._by_context(torch.stack(by_column, -2)).diagonal(dim1=2, dim2=4).flatten(2)

    def _terms(self, value: Tensor, gamma: float) -> Tensor:
        """Return the terms ``[buffer, state, action, context]``, infinite where masked.

        A search finds whatever looks too good. So what was never tried counts one sample of the worst that was.
        """
        q = self._backed_up(value, gamma)
        worst = q.where(self._is_tried, -torch.inf).amax(-1, keepdim=True)
        q = self._by_context(q + self._doubt * (worst - q).clamp(min=0))
        return torch.where(self._is_rare, q.masked_fill(self._is_rare, -torch.inf).amax(-1, keepdim=True), q)

    def _effect_on_others(self, left_over: Tensor, direct: Tensor, *, for_all: bool) -> Tensor:
        """Fit each agent's effect on the others, from what the ``direct`` part has ``left_over[step, agent]`` of the terms."""
        added = torch.zeros_like(direct[..., None])
        if for_all:
            added.view(-1)[self._fitted] = self._regression @ left_over.sum(-1)
        if self._came_by is None:
            return added
        total, count = (
            sums_by(self._came_by, part.flatten(), direct.numel() * self._width)
            for part in (left_over, self._is_there.float())
        )
        return added + (total / (count + RIDGE)).view(*direct.shape, -1)

    def solved(
        self, column: Tensor | None, gamma: float, guess: Tensor, *, for_all: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return the terms and v, if the leader chooses the ``column[step, agent]`` in the landings; or else what it did before.

        Agents that are apart take their best action. v and its ``guess`` are ``[buffer, state, context or 1]``.
        """
        taken, columns = self._earlier.clone(), self._valid.shape[-1]
        if column is not None:
            entry = self._place * columns + column.masked_fill(~self._is_led, self._width - 1)
            chosen_now = entry[self._is_there].bincount(minlength=taken.numel()).view_as(taken)
            self._chosen = chosen_now + self._chosen * self._is_sparse
            taken += self._chosen
            if self._is_sparse:
                usual = self._chosen.sum(1, keepdim=True) * self._valid
                taken += USUAL_LANDINGS * usual / usual.sum(-1, keepdim=True).clamp(min=1)
        shares = self._by_context(taken / taken.sum(-1, keepdim=True))
        led_shares, apart_share = shares[..., :-1], shares[..., -1].sum(-1)
        penalty_apart = self._by_context(self.penalty)[..., -1]
        value, first_change, for_all = guess, torch.inf, for_all and self._never_ends
        for turn in range(max(1, most_rounds(gamma))):
            for _ in range(SWEEPS_PER_POLICY if gamma else 1):
                terms = self._terms(value, gamma)
                alone = (terms[..., -1] + penalty_apart).argmin(-1, keepdim=True)
                apart = terms[..., -1].gather(-1, alone)[..., 0]
                direct = (led_shares * terms[..., :-1].nan_to_num(posinf=0)).sum((-2, -1)) + apart_share * apart
                before, value = value, direct[..., None]
                if column is not None:
                    chosen = torch.where(self._is_led, terms.take(entry), apart.take(self._place))
                    left_over = (chosen - direct.take(self._place)).where(self._is_there, 0)
                    value = value + self._effect_on_others(left_over, direct, for_all=for_all)
            change = float((value - before).abs().max())
            first_change = first_change if turn else change
            if change <= allowed_error(value, gamma):
                break
            if for_all and not change < DIVERGED * first_change:
                return self.solved(column, gamma, guess, for_all=False)
        return self._terms(value, gamma).flatten(-2).nan_to_num(posinf=0) + self.penalty, value
