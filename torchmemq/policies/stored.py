"""One run's policy as plain tensors, and back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmemq import registry
from torchmemq.batch import Batch
from torchmemq.config import Config
from torchmemq.envs.base import Environment
from torchmemq.envs.wireless.network import WirelessNetwork
from torchmemq.packing import pack, unpack
from torchmemq.policies.base import Policy
from torchmemq.policies.factored import FactoredPolicy
from torchmemq.policies.tabular import CentralPolicy, LocalPolicy, MixedPolicy

TABULAR: dict[str, Any] = {policy.kind: policy for policy in (FactoredPolicy, CentralPolicy, LocalPolicy, MixedPolicy)}


class StoredPolicy(NamedTuple):
    kind: str
    tensors: Mapping[str, Tensor]


def export_run(policy: Policy, env: Environment, run: int) -> StoredPolicy:
    tensors = policy.export(run)
    if isinstance(env, WirelessNetwork):
        tensors["stations"] = env.scene.stations[run]
    return StoredPolicy(policy.kind, pack(tensors))


def restore_run(stored: StoredPolicy, config: Config, run: int) -> tuple[Environment, Policy]:
    """The policy on the CPU, with the environment that it was trained on."""
    env = registry.find("env", config.env.name)(config.env, Batch(config.seed, (run,), 1, torch.device("cpu")))
    if stored.kind in TABULAR:
        policy = TABULAR[stored.kind].restore(unpack(stored.tensors))
        if isinstance(policy, FactoredPolicy):
            env.hear_neighbours(int(policy.sizes[0, 2]))
        return env, policy
    return env, registry.find("algo", config.algo.name)(config, env).policy()
