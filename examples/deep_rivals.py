"""MAPPO (Yu et al., 2022) and QMIX (Rashid et al., 2018), from TorchRL's own modules and losses.

python train.py --config-dir examples algo=mappo env=cochannel network=6x4 runs=1
python train.py --config-dir examples algo=qmix env=cochannel network=6x4 runs=1
"""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal

import torch
from pydantic import Field
from tensordict.nn import InteractionType, TensorDictModule, TensorDictSequential
from torch import Tensor
from torchrl.collectors import Collector
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.modules import MLP, EGreedyModule, MaskedCategorical, ProbabilisticActor, QMixer, QValueModule
from torchrl.objectives import SoftUpdate
from torchrl.objectives.multiagent import MAPPOLoss, QMixerLoss

from torchmemq import Named, NetworkTorchEnv, TorchRLLearner

SEEN, MASK, ACTION = ("agents", "observation"), ("agents", "action_mask"), ("agents", "action")
KEPT = (SEEN, MASK, "state")


class DeepSettings(Named):
    view: Literal["own", "all"] = "own"
    """Whether an agent acts on its own observation, or is also shown all the others', as our leaders are."""
    width: int = Field(64, ge=1)
    first_scale: float = Field(1.0, ge=0)
    """A factor on the last layer's first weights."""
    rate: float = Field(0.003, gt=0)
    """Adam's, which falls to 0 over the run."""
    discount: float = Field(0.0, ge=0, lt=1)
    steps_per_batch: int = Field(10, ge=1)
    minibatch: int = Field(250, ge=1)
    reuse: float = Field(8, gt=0)
    """How often a sample is learned from."""


class AgentNet(torch.nn.Module):
    """One network that all agents share."""

    def __init__(self, env: NetworkTorchEnv, outputs: int, settings: DeepSettings, *, sees_all: bool) -> None:
        super().__init__()
        own, width = env.observation_spec[SEEN].shape[-1], settings.width
        self.own, self.others = (
            torch.nn.Linear(own, width),
            torch.nn.Linear(own * env.n_agents, width) if sees_all else None,
        )
        self.rest = MLP(width, outputs, num_cells=[width], activation_class=torch.nn.ReLU)
        for parameter in self.rest[-1].parameters():
            parameter.data *= settings.first_scale

    def forward(self, observation: Tensor, state: Tensor) -> Tensor:
        return self.rest((self.own(observation) + (self.others(state)[..., None, :] if self.others else 0)).relu())


class DeepRival(TorchRLLearner):
    def batches(self, env: NetworkTorchEnv, policy: Any, optimiser: Any) -> Iterator[tuple[Any, int]]:
        """With the samples so far. Rewards are centred and scaled as those of the first batch, and by the horizon."""
        own, total = self.settings, self.config.trainer.steps * self.batch.streams
        size, scales = own.steps_per_batch * self.batch.streams, dict[Any, Any]()
        for count, batch in enumerate(
            Collector(env, policy, frames_per_batch=size, auto_register_policy_transforms=False)
        ):
            for key in (("next", "reward"), ("next", "agents", "reward")):
                mean, spread = scales.setdefault(key, (batch[key].mean(), batch[key].std() + 1e-6))
                batch[key] = (batch[key] - mean) / spread * (1 - own.discount) ** 0.5
            optimiser.param_groups[0]["lr"] = own.rate * max(0.02, 1 - count * size / total)
            yield batch, (count + 1) * size

    def updates(self) -> range:
        own = self.settings
        return range(max(1, round(own.reuse * own.steps_per_batch * self.batch.streams / own.minibatch)))


def descend(loss: Any, optimiser: Any) -> None:
    optimiser.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(optimiser.param_groups[0]["params"], 5.0, foreach=True)
    optimiser.step()


class MappoSettings(DeepSettings):
    reward: Literal["team", "own"] = "own"
    entropy: float = Field(0.01, ge=0)


class Mappo(DeepRival):
    Settings = MappoSettings
    tuned: ClassVar[Mapping[str, Mapping[str, Any]]] = {"handover": {"discount": 0.8}}

    def train(self, env: NetworkTorchEnv) -> Iterator[tuple[Any, int]]:
        own, value = self.settings, ("agents", "state_value")
        logits = AgentNet(env, env.n_actions, own, sees_all=own.view == "all")
        actor = ProbabilisticActor(
            TensorDictModule(logits, [SEEN, "state"], [("agents", "logits")]),
            in_keys={"logits": ("agents", "logits"), "mask": MASK},
            out_keys=[ACTION],
            distribution_class=MaskedCategorical,
            default_interaction_type=InteractionType.RANDOM,
            return_log_prob=True,
        ).to(env.device)
        critic = TensorDictModule(AgentNet(env, 1, own, sees_all=True), [SEEN, "state"], [value]).to(env.device)
        loss = MAPPOLoss(actor, critic, entropy_coeff=own.entropy, functional=False, log_explained_variance=False)
        loss.set_keys(value=value, action=ACTION, reward="reward" if own.reward == "team" else ("agents", "reward"))
        loss.make_value_estimator(gamma=own.discount, lmbda=0.7, deactivate_vmap=True)
        optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], fused=True)
        yield actor, 0
        for batch, samples in self.batches(env, actor, optimiser):
            with torch.no_grad():
                flat = (
                    loss.value_estimator(batch)
                    .select(*KEPT, ACTION, *actor.log_prob_keys, "advantage", "value_target")
                    .reshape(-1)
                )
            for _ in self.updates():
                terms = loss(flat[torch.randperm(len(flat))[: own.minibatch]])
                descend(sum(term for name, term in terms.items() if name.startswith("loss_")), optimiser)
            yield actor, samples


class QmixSettings(DeepSettings):
    explore_end: float = Field(0.1, ge=0, le=1)
    buffer: int = Field(5000, ge=1)


class Qmix(DeepRival):
    Settings = QmixSettings

    def train(self, env: NetworkTorchEnv) -> Iterator[tuple[Any, int]]:
        own, values, chosen = self.settings, ("agents", "action_value"), ("agents", "chosen_action_value")
        greedy = TensorDictSequential(
            TensorDictModule(AgentNet(env, env.n_actions, own, sees_all=own.view == "all"), [SEEN, "state"], [values]),
            QValueModule(
                "categorical", action_value_key=values, action_mask_key=MASK, out_keys=[ACTION, values, chosen]
            ),
        ).to(env.device)
        mixer = QMixer(env.observation_spec["state"].shape[-1:], 32, env.n_agents, env.device)
        loss = QMixerLoss(
            greedy, TensorDictModule(mixer, [chosen, "state"], ["chosen_action_value"]), action_space="categorical"
        )
        loss.make_value_estimator(gamma=own.discount)
        half = self.config.trainer.steps * self.batch.streams // 2
        exploring = EGreedyModule(
            env.full_action_spec_unbatched, 1.0, own.explore_end, max(1, half), action_key=ACTION, action_mask_key=MASK
        )
        optimiser, target = torch.optim.Adam(loss.parameters(), fused=True), SoftUpdate(loss, tau=0.02)
        replay = ReplayBuffer(storage=LazyTensorStorage(own.buffer, device=env.device), batch_size=own.minibatch)
        kept = (*KEPT, ACTION, *(("next", key) for key in (*KEPT, "reward", "done", "terminated")))
        yield greedy, 0
        for batch, samples in self.batches(env, TensorDictSequential(greedy, exploring), optimiser):
            replay.extend(batch.select(*kept).reshape(-1))
            for _ in self.updates():
                descend(loss(replay.sample())["loss"], optimiser)
                target.step()
            exploring.step(batch.numel())
            yield greedy, samples
