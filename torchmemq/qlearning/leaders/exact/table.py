"""The leader's sparse table over joint states and joint actions.

An entry that is absent, or has fewer than ``min_visits`` visits, reads as Σᵢ Qᵢ(sᵢ, aᵢ).
"""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels import chains
from torchmemq.qlearning.kernels.chains import follow
from torchmemq.qlearning.tables.sparse import SparseRows, StateIndex

_COMPARISONS_AT_ONCE = 2**24


@arithmetic
def _weighted(digits: Tensor, place: Tensor) -> Tensor:
    return sum_in_order(digits * place)


@arithmetic
def _any_reached(most_visits: Tensor, number: Tensor, min_visits: int) -> bool:
    return bool((chains.at_least(most_visits, number, min_visits) >= 0).any())


class ActionCodes:
    """Joint actions as single whole numbers, with the first agent's action as the lowest digit."""

    def __init__(self, agents: int, actions: int, device: torch.device) -> None:
        self.check(agents, actions)
        self.actions = actions
        self.place = torch.tensor([actions**agent for agent in range(agents)], device=device)

    @staticmethod
    def check(agents: int, actions: int) -> None:
        if actions**agents >= 2**63:
            raise InputError(
                f"env.nt={agents}: a joint table cannot number the {actions}^{agents} joint actions (the limit is 2^63). "
                "Lower env.nt, or use algo=factored_memq, algo=iq or, on a network, leader=radio."
            )

    def encode(self, action: Tensor) -> Tensor:
        return _weighted(action, self.place)

    def decode(self, code: Tensor) -> Tensor:
        return code[..., None] // self.place % self.actions


def least_joint_action(
    local: Tensor, stored_code: Tensor, stored_value: Tensor, codes: ActionCodes, own_best: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the least value over all joint actions, and the action, without enumerating them.

    The best action that is not stored is either every agent's own best, or differs from a stored one in one agent:
    otherwise, moving one agent to its own best would give a better action that is not stored either.

    Args:
        local: ``[state, agent, action]``, infinite where masked.
        stored_code, stored_value: ``[state, entry]``, padded with code −1.
        own_best: ``[state, agent]``, where the agents break ties otherwise than by the first action.
    """
    stored = codes.decode(stored_code.clamp(min=0))
    swaps = torch.arange(codes.actions, device=local.device) - stored[..., None]
    neighbours = stored_code.clamp(min=0)[..., None, None] + swaps * codes.place[:, None]
    absent_code = torch.cat(
        [codes.encode(local.argmin(-1) if own_best is None else own_best)[:, None], neighbours.flatten(1)], dim=1
    )
    absent_value = sum_in_order(local.gather(2, codes.decode(absent_code).mT).mT)
    ordered = stored_code.sort().values
    is_stored = (
        ordered.gather(1, torch.searchsorted(ordered, absent_code).clamp(max=ordered.shape[1] - 1)) == absent_code
    )
    values = [stored_value.masked_fill(stored_code < 0, torch.inf), absent_value.masked_fill(is_stored, torch.inf)]
    value, best = torch.cat(values, dim=1).min(-1)
    return value, codes.decode(torch.cat([stored_code, absent_code], dim=1).gather(1, best[:, None])[:, 0])


class JointTable(Stateful):
    """Joint states and actions are ``[run, batch, agent]``; values and ``where`` are ``[run, batch]``."""

    saved = ("index", "entries")

    def __init__(
        self, runs: int, agents: int, states: int, actions: int, min_visits: int, device: torch.device
    ) -> None:
        self.min_visits, self.codes = min_visits, ActionCodes(agents, actions, device)
        self.index = StateIndex(runs, agents, states, device, most_visits=torch.int32)
        self.entries = SparseRows(runs, 1, device, value=torch.float32, visits=torch.int32)
        self.may_be_trusted = min_visits == 1
        """False while no run has a trusted entry, as on the paper's network, where joint states seldom come again."""

    def loaded(self) -> None:
        most_visits = int(self.index.entries.fields["most_visits"].max())
        self.may_be_trusted = max(most_visits, 1) >= self.min_visits

    def update(
        self, state: Tensor, action: Tensor, start: Tensor, target: Tensor, where: Tensor, rates: Tensor
    ) -> None:
        """Move entries towards ``target``. A new entry begins at ``start``, the value that it read as while absent."""
        number = self.number(state, where)
        entry = self.entries.insert(number, self.codes.encode(action)[..., None])
        fields, most_visits = self.entries.fields, self.index.entries.fields["most_visits"]
        chains.settle(fields["value"], fields["visits"], most_visits, number, entry, start, target, rates)
        self.may_be_trusted = self.may_be_trusted or _any_reached(most_visits, number, self.min_visits)

    def number(self, state: Tensor, where: Tensor | None) -> Tensor:
        """Return the row of each joint state, which is added if it is new."""
        number = self.index.insert(state, where)
        self.entries.allow_rows(self.index.entries.capacity)
        return number

    def trusted(self, state: Tensor, where: Tensor) -> Tensor:
        """Return the number of each joint state that has a trusted entry, and −1 for the others."""
        return self.index.find(state, where, "most_visits", self.min_visits)

    def least(
        self, run: Tensor, number: Tensor, local: Tensor, own_best: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the least value and its joint action, for flat lists of trusted states and their ``local`` rows."""
        entry, run = self.entries.members(run, number), run[:, None]
        usable = (entry >= 0) & (self.entries.fields["visits"][run, entry] >= self.min_visits)
        code = self.entries.keys[run, entry, 0].masked_fill(~usable, -1)
        value = self.entries.fields["value"][run, entry]
        at_once = max(1, _COMPARISONS_AT_ONCE // (entry.shape[1] * local[0].numel() * local.shape[1]))
        own_best = local.argmin(-1) if own_best is None else own_best
        parts = zip(*(whole.split(at_once) for whole in (local, code, value, own_best)), strict=True)
        found = (least_joint_action(rows, code, value, self.codes, best) for rows, code, value, best in parts)
        values, actions = zip(*found, strict=True)
        return torch.cat(values), torch.cat(actions)

    def read(self, state: Tensor, action: Tensor, absent: Tensor, where: Tensor) -> Tensor:
        """Trusted entries, and ``absent`` for the rest."""
        entry = self.entries.find(self.trusted(state, where), self.codes.encode(action)[..., None])
        usable = follow(self.entries.fields["visits"], entry) >= self.min_visits
        return torch.where(usable, follow(self.entries.fields["value"], entry), absent)

    def export(self, run: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return one run's trusted entries: states ``[entry, agent]``, actions ``[entry, agent]`` and values."""
        entries = self.entries
        entry = (entries.fields["visits"][run] >= self.min_visits).nonzero()[:, 0]
        state = self.index.joint_states(run, entries.owner[run, entry])
        return state, self.codes.decode(entries.keys[run, entry, 0]), entries.fields["value"][run, entry]

    @classmethod
    def restore(cls, state: Tensor, action: Tensor, value: Tensor, states: int, actions: int) -> "JointTable":
        """Make a table of one run from what ``export`` gave."""
        table = cls(1, state.shape[1], states, actions, 1, state.device)
        if len(value):
            everywhere = torch.ones_like(value, dtype=torch.bool)[None]
            table.update(state[None], action[None], value[None], value[None], everywhere, value.new_zeros(1))
        return table
