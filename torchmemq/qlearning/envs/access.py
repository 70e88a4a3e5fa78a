"""Random access: TXs with queues, on fading links, share some channels. Two that send on one channel both fail.

A TX's state is its queue and the level of its link. It waits (action 0), or sends on a channel.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from torchmemq.core.coarse import digits
from torchmemq.core.compute.batch import Batch
from torchmemq.core.kernels.constants import constant
from torchmemq.qlearning.envs.base import Environment, JointModel, Observation, Spaces, Transition
from torchmemq.qlearning.envs.factored import Chance, FactoredSettings, Parts, drawn_step, model_of
from torchmemq.qlearning.envs.joint import joint_actions, others_with_the_same_action
from torchmemq.qlearning.tables.finite_model import FiniteModel

WAITS, SENDS_ALONE, COLLIDES = range(3)
"""What becomes of a TX's action."""
MAX_JOINT_MOVES = 50_000_000


class AccessSettings(FactoredSettings):
    """The formulas are one TX's. Their action is what became of it."""

    nt: int = Field(3, ge=2, le=200)
    channels: int = Field(2, ge=1, le=16)
    queue: int = Field(6, ge=2)
    load: float = Field(0.6, gt=0)
    """The packets that arrive in a step, for each channel."""
    delivery: tuple[Chance, ...] = Field((0.25, 0.7, 0.98), min_length=1)
    fading: float = Field(0.15, ge=0, le=0.5)
    energy_cost: float = Field(1.0, ge=0)
    drop_cost: float = Field(10.0, ge=0)
    episode_steps: int = Field(400, ge=1, lt=2**31)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.queue, len(self.delivery), 3

    def delivery_at(self, level: Tensor) -> Tensor:
        return constant(self.delivery, torch.float32, level.device)[level]

    def chances(self, parts: Parts, action: Tensor) -> list[Sequence[Any]]:
        queue, level = parts
        arrival = min(1.0, self.load * self.channels / self.nt)
        delivery = self.delivery_at(level) * (action == SENDS_ALONE) * (queue > 0)
        return [(1 - arrival, arrival), (self.fading, 1 - 2 * self.fading, self.fading), (1 - delivery, delivery)]

    def outcome(self, parts: Parts, action: Tensor, events: Parts) -> tuple[Parts, Tensor]:
        (queue, level), (arrived, faded, delivered) = parts, events
        waiting = (queue - delivered).clamp(min=0) + arrived
        cost = queue + self.energy_cost * (action != WAITS) + self.drop_cost * (waiting >= self.queue)
        return (waiting.clamp(max=self.queue - 1), (level + faded - 1).clamp(0, len(self.delivery) - 1)), cost

    def rules(self, parts: Parts) -> Iterator[Tensor]:
        """Return each TX's weight under MaxWeight, and under the best link that has a packet. A longer queue breaks its ties."""
        queue, level = parts
        yield queue * self.delivery_at(level)
        yield (queue > 0) * (self.delivery_at(level) + 1e-4 * queue)


def fate_of(action: Tensor) -> Tensor:
    is_shared = others_with_the_same_action(action, action) > 0
    return (action > 0) * (SENDS_ALONE + is_shared)


def _coordinated(queue: Tensor) -> Tensor:
    return (queue > 0).sum(-1) > 1


@functools.lru_cache(maxsize=1)
def _joint_model(settings: AccessSettings) -> JointModel | None:
    """Given what becomes of their actions, the TXs move independently. So each joint action is a Kronecker product."""
    from scipy.sparse import csr_array, kron, vstack

    alone, agents = model_of(settings), settings.nt
    states, actions = len(alone.cost), settings.channels + 1
    if (len(alone.next_state) * actions // 3) ** agents > MAX_JOINT_MOVES:
        return None
    moves = csr_array((alone.probability.numpy(), alone.next_state.int().numpy(), alone.first.int().numpy()))
    fates = fate_of(joint_actions(agents, actions))
    product = functools.partial(kron, format="csr")
    by_action = [functools.reduce(product, [moves[fate::3] for fate in of_action]) for of_action in fates.tolist()]
    matrix = vstack(by_action, format="csr")[np.arange(len(fates) * states**agents).reshape(len(fates), -1).T.ravel()]
    matrix.eliminate_zeros()
    state = torch.stack(digits(torch.arange(states**agents), [states] * agents), dim=-1)
    cost, queue = alone.cost[state[:, None], fates].sum(-1), state // len(settings.delivery)
    start = (queue == 0).all(-1).double()
    first, next_state = (torch.from_numpy(indices).long() for indices in (matrix.indptr, matrix.indices))
    everywhere = torch.ones_like(cost, dtype=torch.bool)
    model = FiniteModel(first, next_state, torch.from_numpy(matrix.data), cost, everywhere, start / start.sum(), False)
    return JointModel(model, state, _coordinated(queue))


class Access(Environment):
    """A joint state is coordinated when two TXs have packets. Every ``episode_steps`` the queues are emptied."""

    Settings = AccessSettings
    evaluator = "torchmemq.qlearning.evaluation.access:AccessEvaluator"
    defaults: ClassVar[dict[str, Any]] = {
        "trainer": {"steps": 1000, "streams": 20},
        "evaluation": {"episodes": 128, "count": 6},
        "estimator": {"name": "reported"},
    }
    saved = ("state", "clock")

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        self.state_parts = settings.sizes[:-1]
        self.action_mask = torch.ones(batch.runs, 1, *self.spaces[1:3], dtype=torch.bool, device=batch.device)
        self._events, self._starts = batch.generator("events"), batch.generator("start")
        self.clock = 0
        self._start()

    def _start(self) -> None:
        self.state = self._starts.integers(self.state_parts[1], self.clock, self.batch.streams, self.spaces.agents)

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        return Spaces(settings.nt, settings.queue * len(settings.delivery), settings.channels + 1)

    @classmethod
    def regime(cls, settings: Any) -> str:
        return "access"

    def joint_model(self) -> JointModel | None:
        return _joint_model(self.settings)

    def why_no_model(self) -> str:
        return f"the joint model would have more than {MAX_JOINT_MOVES:,} transitions"

    def state_features(self, state: Tensor) -> Tensor:
        return torch.stack(digits(state, self.state_parts), dim=-1)

    def observe(self) -> Observation:
        return Observation(self.state, _coordinated(self.state // self.state_parts[1]))

    def advance(self, action: Tensor) -> Transition:
        before, parts = self.observe(), digits(self.state, self.state_parts)
        self.state, cost = drawn_step(self.settings, parts, fate_of(action), self._events, self.clock)
        self.clock += 1
        transition = Transition(before, action, cost, self.observe())
        if self.clock % self.settings.episode_steps == 0:
            self._start()
        return transition


ENVIRONMENT = Access
