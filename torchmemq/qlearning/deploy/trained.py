"""A policy to take away. It needs neither Hydra nor the files that it was trained on."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from torchmemq.core.compute.batch import Batch
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings import registry
from torchmemq.core.settings.base import parse
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.packing import tensor_text, unpack
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces
from torchmemq.qlearning.envs.contexts import context_of
from torchmemq.qlearning.envs.external.codec import Codec, restored
from torchmemq.qlearning.envs.external.layout import without_mask
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.envs.wireless.grid import Grid
from torchmemq.qlearning.envs.wireless.radio_plan import heard_bin
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.envs.wireless.settings import PatchySettings
from torchmemq.qlearning.kernels.radio import BINS
from torchmemq.qlearning.leaders.checked import CheckedLeader
from torchmemq.qlearning.leaders.context.fixed import FixedContextLeader
from torchmemq.qlearning.leaders.radio.leader import RadioLeader
from torchmemq.qlearning.leaders.radio.table import RadioTable
from torchmemq.qlearning.oracles.network import optimal_association
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.policies.factored import FactoredPolicy
from torchmemq.qlearning.policies.rules import (
    HysteresisPolicy,
    LeaderMaxSinrPolicy,
    MaxSinrPolicy,
    NearestPolicy,
    RandomPolicy,
)
from torchmemq.qlearning.policies.tabular import CentralPolicy, LocalPolicy, MixedPolicy
from torchmemq.runs.stored import StoredPolicy

_TABULAR: dict[str, Any] = {policy.kind: policy for policy in (LocalPolicy, MixedPolicy, CentralPolicy, FactoredPolicy)}
KINDS: tuple[str, ...] = (*_TABULAR, "random", "nearest", "hysteresis", "max_sinr", "leader_max_sinr", "exact")
KINDS += (RadioLeader.kind, FixedContextLeader.kind, CheckedLeader.kind)


def _known_of(scene: Scene) -> dict[str, Any]:
    """Return the members of a network's view that need no moving TXs."""
    law = {"step_m": scene.grid.step_m, "gain_mw": scene.assumed_gain_mw, "radio_plan": scene.plan}
    places = {"choices": (scene.station, scene.valid), "points_m": scene.grid.points_m()}
    return law | places | {"serving_slots": scene.serving_slots}


class TrainedPolicy:
    """One run's greedy policy, on the CPU. ``settings`` are those of its training, as plain data."""

    exporter = "torchmemq.qlearning.deploy.export:export_tables"

    def __init__(self, stored: StoredPolicy, settings: Mapping[str, Any], run: int) -> None:
        if stored.kind not in KINDS:
            raise InputError(
                f"algo={settings['algo']['name']}: its own kind of policy cannot be restored. Read the tensors."
            )
        self.settings, self.run, self.tensors = settings, run, unpack(stored.tensors)
        self.scene = self._scene() if "stations" in self.tensors else None
        self.policy = self._restore(stored.kind)
        self.sign = -1.0 if self.tensors["rewards"] else 1.0
        """Turns a stored cost into the problem's own sign."""

    def _scene(self) -> Scene:
        radio = {name: value for name, value in self.settings["env"].items() if name in PatchySettings.model_fields}
        radio |= {"mobility": "recorded"} if self.settings["env"].get("trace") else {}
        width, height, step_m = self.tensors["grid"].tolist()
        grid = Grid(int(width), int(height), step_m)
        return Scene(parse(PatchySettings, radio, "env"), grid, self.tensors["stations"][None], torch.device("cpu"))

    def _restore(self, kind: str) -> Policy:
        if kind in _TABULAR:
            policy = _TABULAR[kind].restore(self.tensors)
            if self.scene and isinstance(policy, FactoredPolicy):
                self.scene.neighbours = min(int(policy.sizes[0, 2]), self.scene.settings.nt - 1)
            return policy
        if kind == "random":
            return RandomPolicy(
                self.tensors["action_mask"][None], Batch(self.settings["seed"], (self.run,)).generator("random policy")
            )
        if kind == CheckedLeader.kind:
            return MixedPolicy.restore(self.tensors, self._users_leader())
        if kind == FixedContextLeader.kind:
            return MixedPolicy.restore(self.tensors, FixedContextLeader.restore(self.tensors, self._context()))
        assert self.scene is not None
        algo = self.settings["algo"]
        if kind == RadioLeader.kind:
            return MixedPolicy.restore(self.tensors, RadioLeader(RadioTable.restore(self.tensors, self.scene.plan())))
        if kind == "leader_max_sinr":
            return LeaderMaxSinrPolicy(self.scene, algo["passes"], algo["margin_db"])
        if kind == "hysteresis":
            return HysteresisPolicy(self.scene, algo["margin_db"], algo["trigger_steps"])
        if kind == "max_sinr":
            self.scene.neighbours = min(algo["neighbours"], self.scene.settings.nt - 1)
            return MaxSinrPolicy(self.scene, algo["passes"], algo["margin_db"])
        return (
            NearestPolicy(self.scene) if kind == "nearest" else optimal_association(self.scene, self.settings["gamma"])
        )

    def _context(self) -> Context:
        """Return the context. A problem's context is code, so the problem is made again."""
        if self.scene:
            return Context(partial(heard_bin, self.scene.plan()), BINS)
        if self.tensors["leader.has_default_context"]:
            return DEFAULT_CONTEXT
        kind = registry.find("env", self.settings["env"]["name"])
        return context_of(
            kind(parse(kind.Settings, self.settings["env"], "env"), Batch(self.settings["seed"], (self.run,)))
        )

    def _users_leader(self) -> CheckedLeader:
        learning = self.settings["learning"]
        spaces, batch = Spaces(*self.tensors["spaces"].tolist()), Batch(self.settings["seed"], (self.run,))
        known = {} if self.scene is None else _known_of(self.scene)
        env = EnvironmentView(self.settings["env"]["name"], spaces, batch, self.tensors["action_mask"][None], **known)
        leader = CheckedLeader.imported(learning["joint_table"], learning["joint_table_kwargs"], env)
        leader.restore(self.tensors)
        return leader

    @property
    def agents(self) -> int:
        return int(self.tensors["spaces"][0])

    @property
    def station_names(self) -> list[str]:
        if "station_names" in self.tensors:
            return tensor_text(self.tensors["station_names"])
        return [str(station) for station in range(len(self.tensors.get("stations", ())))]

    def codec(self, kind: str, agent: int) -> Codec:
        """Return how an agent's ``observation`` or ``action`` is numbered."""
        if (stored := self.tensors.get(f"{kind}_space.{agent}")) is not None:
            return restored(stored, *(self.tensors.get(f"{kind}_{part}.{agent}") for part in ("edges", "layout")))
        if kind == "observation" and self.scene:
            return Codec(self.scene.feature_sizes, (0,) * len(self.scene.feature_sizes))
        return Codec((int(self.tensors["spaces"][1 if kind == "observation" else 2]),), (0,))

    def environment(self, config: Config) -> Environment:
        """Make one stream of the environment that ``config`` describes. A network has the stored stations."""
        kind, batch = registry.find("env", config.env.name), Batch(config.seed, (self.run,))
        if self.scene:
            if kind.grid_of(config.env) != self.scene.grid:
                raise InputError("env: these files give another area than the policy was trained on. Train anew.")
            return kind(config.env, batch, self.scene)
        env, mask = kind(config.env, batch), self.tensors.get("action_mask")
        if mask is not None and env.action_mask.shape[1:] == mask.shape:
            mask &= env.action_mask[0]
            env.share_mask(mask[None])
        return env

    def on(self, config: Config) -> tuple[Environment, Policy]:
        """Return the problem that ``config`` describes, and this policy for it."""
        env, before = self.environment(config), self.tensors["spaces"].tolist()
        if list(env.spaces[1:3]) != before[1:] or (env.spaces.agents != before[0] and "q" in self.tensors):
            raise InputError(
                f"env: these settings give {list(env.spaces[:3])} agents, states and actions, and the policy's "
                f"tables have {before}. Undo the change, or train anew."
            )
        return env, self.policy

    @with_usual_defaults
    def act(self, observation: Any, *, coordinated: bool = False) -> Any:
        """Return the action for an observation, both as the environment has them; with several agents, lists of them.

        A TX observes ``(x, y, ARSS bin)`` in grid steps, and with handover its serving slot too. Elsewhere,
        ``coordinated`` says whether a joint table is to be consulted.
        """
        observations = [observation] if self.agents == 1 else list(observation)
        if len(observations) != self.agents:
            raise InputError(
                f"The policy has {self.agents} agents, and got {len(observations)} observations. Give one each."
            )
        if isinstance(self.policy, FactoredPolicy | MaxSinrPolicy):
            raise InputError("This policy also needs to know how loudly the TXs hear each other. Use associate().")
        state = torch.tensor(
            [[[self.codec("observation", agent).encode(without_mask(seen)) for agent, seen in enumerate(observations)]]]
        )
        seen = self.scene.observation_of(state) if self.scene else Observation(state, torch.tensor([[coordinated]]))
        codecs = [self.codec("action", agent) for agent in range(self.agents)]
        numbers = self.policy.act(seen)[0, 0].tolist()
        actions = [codec.shown(codec.decode(number)) for codec, number in zip(codecs, numbers, strict=True)]
        return actions[0] if self.agents == 1 else actions

    @with_usual_defaults
    def associate(self, positions_m: Any, serving: Any = None) -> Any:
        """Return the station that each TX joins, or −1 where none covers it.

        Args:
            positions_m: ``[TX, 2]`` or ``[batch, TX, 2]``, in the frame of the stations. They are rounded to the grid.
            serving: with handover, the stations that serve the TXs now. By default the nearest.
        """
        if self.scene is None:
            raise InputError("This policy was not trained on a wireless network. Use act().")
        scene, metres = self.scene, torch.as_tensor(np.asarray(positions_m, float))
        if metres.dim() not in (2, 3) or metres.shape[-2:] != (self.agents, 2):
            raise InputError(
                f"The positions have the shape {list(metres.shape)}. Give [{self.agents}, 2], or a batch of these."
            )
        steps = ((metres - self.tensors.get("origin_m", 0.0)) / scene.grid.step_m).round().view(1, -1, self.agents, 2)
        if not (inside := ((steps >= 0) & (steps <= scene.grid.corner(steps.device))).all(-1)).all():
            raise InputError(
                f"{metres.view_as(steps)[~inside][0].tolist()} is outside the area that the policy was trained on."
            )
        position = steps.long()
        seen = scene.sense_now(position)
        if serving is not None:
            stations = torch.as_tensor(np.asarray(serving)).view_as(seen.state)
            seen = seen._replace(state=scene.with_serving(seen.state, position, stations))
        return scene.joined(position, self.policy.act(seen)).view(metres.shape[:-1]).tolist()
