"""One run's policy as plain tensors, with all that is needed to use it away from its environment."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torchmemq.envs.base import Environment
from torchmemq.policies.base import Policy
from torchmemq.storage.packing import pack


class StoredPolicy(NamedTuple):
    kind: str
    tensors: Mapping[str, Tensor]
    """As ``packing.pack`` leaves them."""


def export_run(policy: Policy, env: Environment, run: int) -> StoredPolicy:
    return StoredPolicy(policy.kind, pack(policy.export(run) | env.export(run)))
