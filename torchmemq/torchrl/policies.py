"""TorchRL's policies as ours, so that every evaluator can score them. A module sees what ``NetworkTorchEnv`` shows."""

from collections.abc import Sequence
from typing import Any

import torch
from tensordict.nn import InteractionType, set_interaction_type
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.policies.base import EachRun, HandoverPolicy
from torchmemq.handover.problems.base import LogProblem
from torchmemq.handover.splits import Split
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.external.copies import NetworkView, Shown
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork, require_network
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.interfaces import Need
from torchmemq.torchrl.crowd_copies import CrowdCopies
from torchmemq.torchrl.env import as_tensordict


class _Actor:
    """Takes a module's likeliest action. What it writes under ``next``, as a recurrent one does, is its next input."""

    def __init__(self, module: Any, actions: int) -> None:
        self.module, self._actions, self.carried = module, actions, None
        self.remembers = any(key[:1] == ("next",) for key in getattr(module, "out_keys", ()))

    def __call__(self, shown: Shown) -> Tensor:
        mask = shown["action_mask"]
        given = as_tensordict(shown, mask.shape[:1]).update({} if self.carried is None else self.carried)
        given["is_init"] = mask.new_full((len(mask), 1), self.carried is None)
        with torch.no_grad(), set_interaction_type(InteractionType.DETERMINISTIC):
            answer = self.module(given)
        self.carried, action = answer.get("next", None), answer.get(("agents", "action"), None)
        if (
            action is None
            or action.shape != mask.shape[:2]
            or action.is_floating_point()
            or not 0 <= action.min() <= action.max() < self._actions
        ):
            raise InputError(
                f'The policy must write ("agents", "action") as [copy, agent], with whole numbers from 0 to {self._actions - 1}.'
            )
        return action.long()

    def export(self) -> dict[str, Tensor]:
        state = self.module.state_dict() if isinstance(self.module, torch.nn.Module) else {}
        return {f"module.{name}": own for name, own in state.items() if isinstance(own, Tensor)}


class _OnNetworks(Policy):
    kind = "torchrl"

    def __init__(self, env: WirelessNetwork, actors: list[_Actor]) -> None:
        scene, self._scene, self._actors = env.scene, env.scene, actors
        self._views = [
            NetworkView(Scene(scene.settings, scene.grid, own[None], env.batch.device)) for own in scene.stations
        ]
        self.remembers = actors[0].remembers  # type: ignore[misc]

    def forget(self) -> None:
        for actor in self._actors:
            actor.carried = None

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        assert observation.position is not None
        runs = (
            Observation._make(None if part is None else part[run, None] for part in observation)
            for run in range(len(self._actors))
        )
        action = torch.stack(
            [actor(view.shown(own)) for actor, view, own in zip(self._actors, self._views, runs, strict=True)]
        )
        return self._scene.unmasked(observation.position, action)

    def export(self, run: int) -> dict[str, Tensor]:
        return self._actors[run].export()


class _OnCrowds(HandoverPolicy):
    kind = "torchrl"

    def __init__(self, env: LogProblem, split: Split, actor: _Actor) -> None:
        self._env, self._split, self._actor = env, split, actor

    def plan(self, drives: Drives) -> Tensor:
        played = CrowdCopies(self._split, drives, drives.cost, 0.0, 1, self._env.batch.device)
        slot, over = played.moment.new_zeros(len(drives) + 1), torch.ones_like(played.moment, dtype=torch.bool)
        for moment, step in enumerate(played.steps[:-1]):
            if over:
                played.start_at(torch.full_like(played.moment, moment), over)
                self._actor.carried = None
            action = self._actor(played.shown())
            slot[step], over = played.slots(action)[0], played.step(action)[1]
        return slot[:-1].cpu()

    def tensors(self) -> dict[str, Tensor]:
        return self._actor.export()


def module_policy(env: Any, modules: Sequence[Any]) -> Any:
    """From a module for each of the environment's runs."""
    if env.offers(Need.LOAD, env.settings):
        actors = (_Actor(module, env.settings.candidates) for module in modules)
        return EachRun([_OnCrowds(env, split, actor) for split, actor in zip(env.splits, actors, strict=True)])
    network = require_network(env, "A TorchRL policy")
    return _OnNetworks(network, [_Actor(module, network.spaces.actions) for module in modules])
