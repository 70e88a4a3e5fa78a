"""What an algorithm may know of an environment. Leading dimensions are ``[run, stream, agent]``."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings import registry
from torchmemq.core.settings.base import merged, parse
from torchmemq.core.settings.config import Config, EvaluationSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context
from torchmemq.qlearning.kernels.tables import rows
from torchmemq.qlearning.tables.finite_model import FiniteModel
from torchmemq.runs.interfaces import Need, Problem

if TYPE_CHECKING:
    from tensordict import TensorDict


TWIN_STREAMS = 32


class Spaces(NamedTuple):
    """The sizes of a problem, known before anything is allocated."""

    agents: int
    states: int
    actions: int
    interchangeable: bool = True
    """Whether all agents face the same local problem, so that they may pool their samples."""
    successors: int = 8
    """About how many next states follow a state and action; used only to estimate memory."""


class Observation(NamedTuple):
    """An observation of the agents. Along ``agent``, each element is known to that agent alone."""

    state: Tensor
    """``[run, stream, agent]``, local states numbered from 0."""
    coordinated: Tensor
    """``[run, stream]``, whether any agent has raised an alert."""
    position: Tensor | None = None
    """``[run, stream, agent, 2]``, in grid steps."""
    arss_mw: Tensor | None = None
    neighbour: Tensor | None = None
    """``[run, stream, agent, rank]``, the TXs that it hears loudest, if they were asked for."""
    neighbour_mw: Tensor | None = None


class Transition(NamedTuple):
    """A transition is one step. It is a tuple, since a TensorDict would cost more than the update itself."""

    observation: Observation
    action: Tensor
    cost: Tensor
    next: Observation
    """Where the step led, before any reset."""
    terminated: Tensor | None = None
    """``[run, stream, agent]``; nothing follows these states. ``None`` in problems that never end."""
    ended: Tensor | None = None
    """``[run, stream]``; the episode is over, by termination or by being cut short, and the stream starts anew."""

    @property
    def next_state(self) -> Tensor:
        """Return the states to bootstrap from: −1 after termination."""
        return self.next.state if self.terminated is None else self.next.state.masked_fill(self.terminated, -1)


class JointModel(NamedTuple):
    """The whole MDP of several agents. Its costs are their sums, and it may have one more state: the end."""

    model: FiniteModel
    """Its actions are the joint ones, in which the last agent's changes fastest."""
    state: Tensor
    """``[joint state, agent]``: the local states."""
    coordinated: Tensor
    """``[joint state]``."""


class Environment(Problem):
    """A problem for the command line, as a batch of runs and streams.

    A subclass sets ``action_mask``, and writes ``describe``, ``observe`` and ``advance``.
    """

    job = "qlearning"
    evaluator: ClassVar[Any] = "torchmemq.qlearning.evaluation.rollouts:RolloutEvaluator"
    oracle: ClassVar[Any] = None
    """``(env, gamma) -> Policy``: the optimal one, for regret and ``algo=exact``. A ``model`` will do in its place."""
    more_files: ClassVar[Any] = "torchmemq.qlearning.deploy.export:write_single_agents_table"
    pictures: ClassVar[Any] = "torchmemq.qlearning.conflict_picture:sections"
    how_to_shrink = "Lower trainer.steps or trainer.streams."
    recorded: ClassVar[bool] = False
    """Whether the problem is a record, which a learner goes through in ``train_fused``."""
    single_agent: ClassVar[bool] = False
    """Whether it has one agent under any settings. Our local learner then takes no random actions by default."""
    rewards: bool = False
    """Whether the problem is stated in rewards. Learners always see costs; results are shown in the problem's sign."""
    action_mask: Tensor
    """``[run, agent or 1, state, action]``. Every state has a valid action."""
    state_parts: tuple[int, ...] = ()
    """The sizes of a local state's parts, the last of which changes fastest. The structure cousin needs them."""
    absent_state = -1
    """The local state of an agent that has left while others go on, if there is one."""
    contexts = DEFAULT_CONTEXT.values
    """How many values ``context`` has."""
    may_disturb: Tensor | None = None
    """``[agent, other]`` on the CPU: whether the other may disturb the agent. The leader then looks for no other conflicts."""
    own_context: Context | None = None
    """In place of ``context``, where a setting names it."""

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        self.spaces = self.describe(settings)

    @classmethod
    @abstractmethod
    def describe(cls, settings: Any) -> Spaces:
        """Return the sizes that these settings give."""

    @classmethod
    def offers(cls, need: Need, settings: Any) -> bool:
        answers = {
            Need.ACTING: lambda: not cls.recorded,
            Need.LOGS: lambda: cls.recorded,
            Need.SEVERAL_AGENTS: lambda: cls.describe(settings).agents > 1,
            Need.ALIKE_AGENTS: lambda: cls.describe(settings).interchangeable,
            Need.NEIGHBOURS: lambda: hasattr(cls, "hear_neighbours"),
            Need.OPTIMUM: lambda: (
                bool(cls.oracle) or cls.model is not Environment.model or cls.has_joint_model(settings)
            ),
        }
        return need in answers and answers[need]()

    @classmethod
    def has_joint_model(cls, settings: Any) -> bool:
        return cls.joint_model is not Environment.joint_model

    @classmethod
    def memory(cls, config: Config, algorithm: Any) -> tuple[int, str]:
        spaces, trainer = cls.describe(config.env), config.trainer
        needed = cls.bytes_per_run(config.env, trainer.streams) + cls.evaluation_bytes(config.env, config.evaluation)
        size = f"{spaces.agents} agents, {spaces.states:,} local states and {trainer.steps * trainer.streams:,} samples"
        return needed + algorithm.bytes_per_run(config, spaces), size

    @classmethod
    def yardsticks(cls, settings: Any) -> tuple[str, ...]:
        return ("random",)

    @classmethod
    def bytes_per_run(cls, settings: Any, streams: int) -> int:
        """Estimate the memory that one run takes, without the learner's."""
        spaces = cls.describe(settings)
        return spaces.states * spaces.actions + 256 * streams * spaces.agents

    @classmethod
    def evaluation_bytes(cls, settings: Any, evaluation: EvaluationSettings) -> int:
        """Estimate the memory that the problem's evaluator takes for one run."""
        spaces = cls.describe(settings)
        return 32 * spaces.states * spaces.actions

    @abstractmethod
    def observe(self) -> Observation:
        """Return the present observation."""

    @abstractmethod
    def advance(self, action: Tensor) -> Transition:
        """Take ``action[run, stream, agent]``, and restart the streams that end."""

    def model(self) -> FiniteModel | None:
        """Return the whole MDP of a single-agent problem, if it is known. It is for the oracle; learners never ask for it."""
        return None

    def joint_model(self) -> JointModel | None:
        """Return the whole model of a problem with several agents, as ``model`` does for one."""
        return None

    def context(self, state: Tensor, action: Tensor) -> Tensor:
        """Return what the others do to each agent, for the leader's table. All three are ``[run, batch, agent]``."""
        return DEFAULT_CONTEXT.of(state, action)

    def why_no_model(self) -> str:
        return "the environment does not expose its model"

    def simulator(self, changes: Mapping[str, Any], number: int) -> Any:
        """Return a twin's source: this problem under other settings, another one if they have a ``name``, or a stored ``run``."""
        if "run" in changes:
            return str(changes["run"])
        kind = registry.find("env", str(changes["name"])) if "name" in changes else type(self)
        if not issubclass(kind, Environment):
            raise InputError(f"cousins.twins: env={changes['name']} cannot be stepped. Name a problem to act in.")
        kept = self.settings.model_dump() if kind is type(self) else {}
        kept = kept | {"kwargs": {}} if "id" in changes and "kwargs" in kept else kept
        settings = parse(kind.Settings, merged(kept, changes), "cousins.twins")
        return kind(settings, Batch(self.batch.seed, streams=TWIN_STREAMS, phase=f"twin {number}"))

    def state_features(self, state: Tensor) -> Tensor:
        """Local states as a user's own function sees them."""
        return state

    def share_mask(self, action_mask: Tensor) -> None:
        """Use another copy's mask, which may be filled in as states are seen."""
        self.action_mask = action_mask

    def export(self, run: int) -> dict[str, Tensor]:
        return {"spaces": torch.tensor(self.spaces[:3]), "rewards": torch.tensor(self.rewards)}

    def current(self) -> "TensorDict":
        """Return the present observation as a TensorDict of batch size ``[run, stream]``, keyed as in TorchRL."""
        return self._to_tensordict(self.observe())

    def step(self, tensordict: "TensorDict") -> "TensorDict":
        """Take ``tensordict["agents", "action"]``, and return the whole transition, with ``next`` filled in.

        The team's ``reward``, ``done``, ``terminated`` and ``truncated`` have TorchRL's last dimension of 1. The agents'
        own, under ``agents``, have none.

        Raises:
            ValueError: if an action is masked.
        """
        action = tensordict["agents", "action"]
        self.check_actions(self.observe().state, action)
        transition = self.advance(action)
        result = self._to_tensordict(transition.observation)
        result["agents", "action"] = action
        result["next"] = self._to_tensordict(transition.next)
        result["next", "agents", "cost"] = transition.cost
        result["next", "agents", "reward"] = -transition.cost
        over = transition.next_state < 0
        ended = torch.zeros_like(over[..., :1]) if transition.ended is None else transition.ended[..., None]
        result["next", "agents", "terminated"], result["next", "agents", "truncated"] = over, ended & ~over
        result["next", "agents", "done"], all_over = over | ended, over.all(-1, keepdim=True)
        team = {
            "reward": -transition.cost.sum(-1, keepdim=True),
            "terminated": all_over,
            "truncated": ended & ~all_over,
        }
        result["next"].update(team | {"done": ended | all_over})
        return result

    def check_actions(self, state: Tensor, action: Tensor) -> None:
        """Raise a ``ValueError`` that names the first action that is not valid in its state."""
        if action.shape != state.shape:
            raise ValueError(f"Actions must have the shape {list(state.shape)}, not {list(action.shape)}.")
        inside = action.clamp(0, self.spaces.actions - 1)
        invalid = (inside != action) | ~rows(self.action_mask, state).gather(-1, inside[..., None])[..., 0]
        if invalid.any():
            at = tuple(invalid.nonzero()[0].tolist())
            raise ValueError(f"Agent {at[2]} cannot take action {int(action[at])} in state {int(state[at])}.")

    def _to_tensordict(self, observation: Observation) -> "TensorDict":
        from tensordict import TensorDict

        by_agent = {key: value for key, value in observation._asdict().items() if value is not None}
        coordinated = by_agent.pop("coordinated")
        by_agent["action_mask"] = rows(self.action_mask, observation.state)
        agents = TensorDict(by_agent, batch_size=observation.state.shape)
        return TensorDict({"agents": agents, "coordinated": coordinated}, batch_size=coordinated.shape)
