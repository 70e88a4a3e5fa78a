"""A TorchRL training loop as one of our algorithms. TorchRL is an extra, and is imported only when one is trained."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import Learner
from torchmemq.qlearning.envs.base import Environment, Observation, Transition
from torchmemq.qlearning.policies.base import Policy


class TorchRLLearner(Learner):
    """Any TorchRL training loop as an algorithm, with our evaluation, reports, sweeps and W&B. Write ``train``.

    A checkpoint keeps only how far it has come. Each run has its own seeded random numbers, so resuming trains it again.
    """

    saved = ("_wanted",)
    needs = ()
    from_logs = None

    def __init__(self, config: Config, env: Environment) -> None:
        from torchmemq.torchrl.env import NetworkTorchEnv

        super().__init__(config, env)
        self._env, self._wanted, batch = env, 0, env.batch
        self._loops = [self.train(NetworkTorchEnv(config, run, batch.streams)) for run in batch.run_ids]
        self._random = [
            torch.Generator().manual_seed(key).get_state() for key in batch.generator("torchrl").keys.tolist()
        ]
        self._latest: list[tuple[Any, int]] = [(None, -1)] * batch.runs
        self.loaded()

    @abstractmethod
    def train(self, env: Any) -> Iterator[tuple[Any, int]]:
        """Train on a ``NetworkTorchEnv``. Yield the policy and the samples so far: first with 0, and then after each batch."""

    def loaded(self) -> None:
        for run, loop in enumerate(self._loops):
            with torch.random.fork_rng([]), torch.enable_grad():
                torch.set_rng_state(self._random[run])
                while self._latest[run][1] < self._wanted and (latest := next(loop, None)):
                    self._latest[run] = latest
                self._random[run] = torch.get_rng_state()

    def train_fused(self, env: Environment, start: int, stop: int) -> bool:
        self._wanted = stop * self.batch.streams
        self.loaded()
        return True

    def real_samples_at(self, step: int) -> int:
        return max(samples for _, samples in self._latest)

    def act(self, observation: Observation, step: int) -> Tensor:
        return self.policy().act(observation)

    def update(self, transition: Transition, step: int) -> None:
        self.train_fused(self._env, step, step + 1)

    def policy(self) -> Policy:
        from torchmemq.torchrl.policies import module_policy

        return module_policy(self._env, [module for module, _ in self._latest])

    def measures(self) -> dict[str, Tensor]:
        return {}
