"""Our networks as a batched TorchRL environment."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict

from torchmemq.core.compute.batch import Batch
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import find_device
from torchmemq.core.settings.config import Config, configure
from torchmemq.core.settings.errors import InputError, missing_extra
from torchmemq.core.settings.registry import find
from torchmemq.qlearning.envs.external.copies import Copies, NetworkCopies, Shown
from torchmemq.qlearning.envs.wireless.network import require_network
from torchmemq.runs.interfaces import Need
from torchmemq.torchrl.crowd_copies import CrowdCopies

try:
    from torchrl.data import Binary, Categorical, Composite, Unbounded
    from torchrl.envs import EnvBase
except ImportError:
    raise missing_extra("NetworkTorchEnv", "torchrl", "torchrl") from None

_ENDS = ("done", "terminated", "truncated")


def as_tensordict(shown: Shown, batch_size: Sequence[int]) -> TensorDict:
    """The agents' tensors under ``agents``, and all their observations side by side as ``state``."""
    if len(batch_size) != 1:
        shown = {name: own.reshape((*batch_size, *own.shape[1:])) for name, own in shown.items()}
    seen, device = shown["observation"], shown["observation"].device
    agents = TensorDict(shown, seen.shape[:-1], device)
    return TensorDict({"agents": agents, "state": seen.flatten(-2)}, batch_size, device)


def _copies(config: Config, run: int, count: int, device: torch.device) -> Copies:
    env = find("env", config.env.name)(config.env, Batch(config.seed, (run,), device=device))
    if not env.offers(Need.LOGS, config.env):
        return NetworkCopies(require_network(env, "NetworkTorchEnv"), count)
    if not env.settings.shared:
        raise InputError("NetworkTorchEnv: on logs it needs users who share the cells. Add env.coupling=load.")
    (split,) = env.splits
    return CrowdCopies(split, split.training, split.training.cost, env.settings.handover_cost, count, device)


class NetworkTorchEnv(EnvBase):
    """Our network as a batched TorchRL environment. The layout is that of ``run``, and ``set_seed`` picks the paths.

    Each agent's reward is minus its cost, and the team's is their sum. Episodes are truncated, and never terminate.

    Examples:
        >>> NetworkTorchEnv(batch_size=8).rollout(5)["next", "agents", "reward"].shape
        torch.Size([8, 5, 3, 1])
    """

    @with_usual_defaults
    def __init__(
        self,
        config: Config | None = None,
        run: int = 0,
        batch_size: int | Sequence[int] = (),
        episode_steps: int = 200,
        device: str | torch.device | None = None,
    ) -> None:
        config, shape = config or configure(), torch.Size([batch_size] if isinstance(batch_size, int) else batch_size)
        if min(episode_steps, *shape, 1) < 1:
            raise InputError(f"batch_size={list(shape)}, episode_steps={episode_steps}: each must be 1 or more.")
        # A reset is never done, and checking that would wait for the device.
        super().__init__(
            allow_done_after_reset=True, device=find_device(str(device or config.device)), batch_size=shape
        )
        self._copies = _copies(config, run, math.prod(shape), self.device)
        self.n_agents, self.n_actions, self._episode_steps = self._copies.agents, self._copies.actions, episode_steps
        self.group_map = {"agents": [f"tx_{agent}" for agent in range(self.n_agents)]}
        self._age = torch.zeros(math.prod(shape), dtype=torch.long, device=self.device)
        self._cut = self._age < 0
        self._set_seed(int(Batch(config.seed, (run,)).generator("episodes").keys))
        self._copies.restart(0, None)
        self._last_shown = self._copies.shown()
        self._make_specs(as_tensordict(self._last_shown, shape))

    def _make_specs(self, seen: TensorDict) -> None:
        team, each = self.batch_size, torch.Size([*self.batch_size, self.n_agents])

        def like(own: torch.Tensor) -> Any:
            return (
                Binary(shape=own.shape, dtype=torch.bool)
                if own.dtype == torch.bool
                else Unbounded(own.shape, dtype=own.dtype)
            )

        def both(make: Any, *names: str) -> Any:
            agents = Composite({name: make((*each, 1)) for name in names}, shape=each)
            return Composite({"agents": agents, **{name: make((*team, 1)) for name in names}}, shape=team)

        agents = Composite({name: like(own) for name, own in seen["agents"].items()}, shape=each)
        self.observation_spec = Composite(agents=agents, state=like(seen["state"]), shape=team)
        self.action_spec = Composite(agents=Composite(action=Categorical(self.n_actions, each), shape=each), shape=team)
        self.reward_spec = both(Unbounded, "reward")
        self.done_spec = both(lambda shape: Categorical(2, shape, dtype=torch.bool), *_ENDS)

    @property
    def reward_key(self) -> tuple[str, str]:
        """The agents', as in TorchRL's own environments of one group. The team's is ``reward``."""
        return "agents", "reward"

    @with_usual_defaults
    def _set_seed(self, seed: int | None) -> None:
        self._random = np.random.default_rng(None if seed is None else seed % 2**63)

    def _shown(
        self, cut: torch.Tensor, cost: torch.Tensor | None = None, waits: torch.Tensor | None = None
    ) -> TensorDict:
        """A copy that ``waits`` shows what it showed last, without new noise."""
        team, never, shown = {}, torch.zeros_like(cut), self._copies.shown()
        if waits is not None:
            shown = {name: own.index_put((waits,), self._last_shown[name][waits]) for name, own in shown.items()}
        self._last_shown = dict(shown)
        for name, flag in zip(_ENDS, (cut, never, cut.clone()), strict=True):
            team[name], shown[name] = flag.view(*self.batch_size, 1), flag[:, None, None].repeat(1, self.n_agents, 1)
        if cost is not None:
            team["reward"], shown["reward"] = -cost.sum(-1).view(*self.batch_size, 1), -cost[..., None]
        return as_tensordict(shown, self.batch_size).update(team).to(self.device)

    @with_usual_defaults
    def _reset(self, tensordict: TensorDict | None, **options: Any) -> TensorDict:
        asked = None if tensordict is None else tensordict.get("_reset", None)
        which = None if asked is None or asked.all() else asked.flatten().to(self._age.device)
        self._copies.restart(int(self._random.integers(2**63)), which)
        self._age = self._age * 0 if which is None else self._age.masked_fill(which, 0)
        self._cut = self._cut & (self._age > 0)
        return self._shown(self._age < 0)

    @with_usual_defaults
    def _step(self, tensordict: TensorDict) -> TensorDict:
        # TorchRL 0.15 leaves this key behind in a rollout until all are done, and then fails on it.
        tensordict.pop(("agents", "_neg_step"), None)
        action = tensordict["agents", "action"].reshape(-1, self.n_agents).to(self._age.device)
        least, most = action.aminmax()
        if action.is_floating_point() or least < 0 or most >= self.n_actions:
            raise InputError(
                f"Actions must be whole numbers from 0 to {self.n_actions - 1}, not from {least} to {most}."
            )
        asked = tensordict.get("_step", None)
        waits = self._age < 0 if asked is None else ~asked.flatten().to(self._age.device)
        with nullcontext() if asked is None else self._copies.keeping(waits):
            cost, over = self._copies.step(action.long())
        self._age += ~waits
        cut = self._age >= self._episode_steps
        self._cut = torch.where(waits, self._cut, cut if over is None else cut | over)
        if asked is None:
            return self._shown(self._cut.clone(), cost)
        return self._shown(self._cut.clone(), cost.masked_fill(waits[:, None], 0), waits)
