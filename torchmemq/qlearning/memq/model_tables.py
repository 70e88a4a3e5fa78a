"""The Q-table of a user's cousin in the paper's ensemble."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.cousins.base import Cousin, Samples, checked_prediction, fit_to
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.ptt import EstimatedPTT


class ModelBackups(Stateful):
    """The backups of one cousin, which has a copy for each buffer."""

    saved = ("copies",)

    def __init__(self, copies: Sequence[Cousin]) -> None:
        self.copies, self.knows_unseen = list(copies), copies[0].knows_unseen

    def sweep(self, ptt: EstimatedPTT, table: DenseTable, gamma: float, sweeps: int = 1) -> None:
        """Fit it to the buffer, and make expected backups of all the pairs that it knows."""
        for buffer, (cousin, (run, agents)) in enumerate(zip(self.copies, ptt.buffers(), strict=True)):
            samples = Samples(*ptt.transitions(buffer), ptt.states, table.actions)
            if not len(samples.state):
                continue
            fit_to(cousin, samples)
            q = table.values[run, agents]
            valid = table.action_mask[run].expand_as(table.values[run])[agents]
            state, action = (valid[0] if self.knows_unseen else _seen(samples, valid[0])).nonzero(as_tuple=True)
            if not (known := cousin.knows(state, action)).any():
                continue
            state, action = state[known], action[known]
            cost, next_state, probability = checked_prediction(cousin, state, action, ptt.states)
            for _ in range(sweeps):
                # The last value is that of the end of an episode.
                value = torch.nn.functional.pad(q.masked_fill(~valid, torch.inf).amin(-1), (0, 1))
                q[:, state, action] = rules.q_learning_target(cost, (value[:, next_state] * probability).sum(-1), gamma)


def _seen(samples: Samples, like: Tensor) -> Tensor:
    return torch.zeros_like(like).index_put((samples.state, samples.action), like.new_ones(()))
