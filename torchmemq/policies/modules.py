"""TorchRL's policies as ours, so that every evaluator can score them. A module sees what ``NetworkTorchEnv`` shows."""

from collections.abc import Sequence
from typing import Any

import torch
from tensordict.nn import InteractionType, set_interaction_type
from torch import Tensor

from torchmemq.envs.base import Environment, Observation
from torchmemq.envs.external.as_torchrl import as_tensordict
from torchmemq.envs.external.copies import NetworkView, Shown
from torchmemq.envs.external.crowd_copies import CrowdCopies
from torchmemq.envs.logs.drives import Drives
from torchmemq.envs.logs.problem import LogProblem, Split
from torchmemq.envs.wireless.network import WirelessNetwork, require_network
from torchmemq.envs.wireless.scene import Scene
from torchmemq.policies.base import Policy
from torchmemq.policies.handover import EachRun, HandoverPolicy
from torchmemq.settings.errors import InputError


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
        own = CrowdCopies(self._split, drives, self._split.test_cost, 0.0, 1, self._env.batch.device)
        slot, over = own.moment.new_zeros(len(drives) + 1), torch.ones_like(own.moment, dtype=torch.bool)
        for moment, step in enumerate(own.steps[:-1]):
            if over:
                own.start_at(torch.full_like(own.moment, moment), over)
                self._actor.carried = None
            action = self._actor(own.shown())
            slot[step], over = own.slots(action)[0], own.step(action)[1]
        return slot[:-1].cpu()

    def export(self, run: int) -> dict[str, Tensor]:
        return self._actor.export()


def module_policy(env: Environment, modules: Sequence[Any]) -> Policy:
    """From a module for each of the environment's runs."""
    actors = [_Actor(module, env.spaces.actions) for module in modules]
    if isinstance(env, LogProblem) and env.settings.shared:
        return EachRun([_OnCrowds(env, *own) for own in zip(env.splits, actors, strict=True)])
    return _OnNetworks(require_network(env, "A TorchRL policy"), actors)
