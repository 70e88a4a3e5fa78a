"""What else one could do with few samples. Each acts on its last Q, and fits Q anew whenever its steps have doubled."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

import torchmemq
from torchmemq.qlearning.cousins.base import Samples
from torchmemq.qlearning.cousins.named import named_cousins
from torchmemq.qlearning.envs.view import view_of
from torchmemq.qlearning.memq import planning
from torchmemq.qlearning.memq.scope import Asked, scope_of
from torchmemq.qlearning.tables.ptt import EstimatedPTT

LEAST_SAMPLES = 200


class RivalSettings(torchmemq.Named):
    setting: float = 0.0
    """The one that is tuned, beside the discount."""


class Refitting(torchmemq.TabularLearner):
    Settings = RivalSettings
    saved: ClassVar[tuple[str, ...]] = ("ptt", "table")

    def __init__(self, config: torchmemq.Config, env: Any) -> None:
        super().__init__(config, env)
        self._warm_up_steps, self.table = 0, self.new_table(counted=False)
        self.ptt, self.log = EstimatedPTT(env.batch, 1, env.spaces.states), list[list[Tensor]]()
        parts = config.cousins.parts or env.state_parts or (env.spaces.states,)
        self.parts = torch.stack(torch.unravel_index(torch.arange(env.spaces.states), tuple(parts)), dim=-1)
        view = view_of(env, config.cousins.twins)
        self.twins: list[Any] = [twin.for_problem(view, 0) for twin in named_cousins(config.cousins, view)]

    def start(self, value: Tensor) -> None:
        self.table.fill(value)

    def choose(self, observation: torchmemq.Observation, step: int) -> Tensor:
        return self.explore(observation.state, self.table.least(observation.state)[1], step, self.table)

    def learn(self, transition: torchmemq.Transition, step: int) -> None:
        sample = [transition.observation.state, transition.action, transition.cost, transition.next_state]
        self.ptt.record(*sample)
        self.log.append(sample)
        has_doubled = not step & (step + 1) and (step + 1) * self.batch.streams >= LEAST_SAMPLES
        if has_doubled or step + 1 == self.schedules.horizon or (not step and self.twins):
            for run in range(self.batch.runs):
                self.table.values[run, 0] = self.fitted(run, self.action_mask[run, 0])

    def policy(self) -> torchmemq.LocalPolicy:
        return torchmemq.LocalPolicy(self.table)

    def columns(self, run: int) -> list[Tensor]:
        return [torch.cat([part[run, :, 0] for part in column]) for column in zip(*self.log, strict=True)]

    @abstractmethod
    def fitted(self, run: int, valid: Tensor) -> Tensor:
        """Q as ``[state, action]``."""


class Counts(Refitting):
    """Plans on the counts. With twins, the likeliest is a prior that is worth ``setting`` samples of each pair.

    Without twins, an untried action is shunned if ``setting`` is 0, and otherwise has the mean cost.
    """

    def fitted(self, run: int, valid: Tensor) -> Tensor:
        samples = Samples(*self.ptt.transitions(run), *self.spaces[1:3])
        every_state = torch.arange(samples.states)
        real = planning.counted(samples, every_state, samples.states)
        assert real.visits is not None
        of_samples = real.visits / (real.visits + self.settings.setting).clamp(min=1e-9)
        models, shares = [real], [of_samples]
        if self.twins:
            fits = [
                (twin.held_out(samples).probability.nan_to_num() + 1e-4).log() @ samples.count.float()
                for twin in self.twins
            ]
            models.append(
                scope_of([Asked(self.twins[int(np.argmax(fits))], True)], samples, valid, also=True).models[0]
            )
            shares.append((1 - of_samples) * models[-1].known)
        model = planning.blended(
            models, [share[:, None].expand(-1, 2) for share in shares], samples, every_state, valid
        )
        if not self.twins and not self.settings.setting:
            is_tried = real.known.view_as(valid) & valid
            model = model._replace(cost=model.cost.masked_fill(~is_tried & is_tried.any(-1, keepdim=True), torch.inf))
        return planning.finite(planning.planned(model, self.gamma, self.table.values[run, 0]))


class FittedQ(Refitting):
    """Fitted Q-iteration with extremely randomised trees (Ernst and others, 2005). ``setting`` is the size of a leaf."""

    def fitted(self, run: int, valid: Tensor) -> Tensor:
        from sklearn.ensemble import ExtraTreesRegressor

        (state, action, cost, reached), (states, actions) = self.columns(run), valid.shape
        x = torch.cat(
            [self.parts.repeat_interleave(actions, 0), torch.arange(actions).repeat(states)[:, None]], 1
        ).numpy()
        pairs, pair, count = (state * actions + action).unique(return_inverse=True, return_counts=True)
        q, leaf = self.table.values[run, 0], self.settings.setting / len(state)
        for sweep in range(20):
            target = cost + self.gamma * q.masked_fill(~valid, torch.inf).amin(-1)[reached] * (reached >= 0)
            forest = ExtraTreesRegressor(12, min_weight_fraction_leaf=min(leaf, 0.5), random_state=sweep)
            forest.fit(x[pairs], pair.bincount(target) / count, count)
            q = torch.from_numpy(forest.predict(x)).float().view_as(q)
        return q


class Dqn(Refitting):
    """Double DQN on the parts, scaled and one-hot, with a duelling head. ``setting`` is Adam's rate."""

    def __init__(self, config: torchmemq.Config, env: Any) -> None:
        super().__init__(config, env)
        hot = [torch.nn.functional.one_hot(part).float() for part in self.parts.T]
        self.x = torch.cat([2 * self.parts / self.parts.amax(0) - 1, *hot], dim=1)
        self.learners: dict[int, tuple[Any, Any, torch.Generator]] = {}

    def fitted(self, run: int, valid: Tensor) -> Tensor:
        if run not in self.learners:
            seed, layers = self.config.seed + self.batch.run_ids[run], torch.nn
            with torch.random.fork_rng():
                torch.manual_seed(seed)
                hidden = layers.Linear(self.x.shape[1], 64), layers.ReLU(), layers.Linear(64, 64), layers.ReLU()
                network = layers.Sequential(*hidden, layers.Linear(64, 1 + valid.shape[1]))
            optimiser = torch.optim.Adam(network.parameters(), fused=True)
            self.learners[run] = network, optimiser, torch.Generator().manual_seed(seed)
        (network, optimiser, random) = self.learners[run]
        (state, action, cost, reached) = self.columns(run)
        scale = cost.abs().mean() / (1 - self.gamma) / 4 + 1e-3
        updates = max(200, len(state) // 8)

        def q_of(x: Tensor) -> Tensor:
            """A value and advantages, as in a duelling network."""
            value, advantage = network(x).split([1, valid.shape[1]], dim=-1)
            return scale * (value + advantage - advantage.mean(-1, keepdim=True))

        for update in range(updates):
            if update % 20 == 0:
                frozen = q_of(self.x)
            optimiser.param_groups[0]["lr"] = self.settings.setting * (1 - update / updates)
            rows = torch.randint(len(state), (128,), generator=random)
            after = reached[rows]
            best = q_of(self.x[after]).masked_fill(~valid[after], torch.inf).argmin(-1)
            target = cost[rows] + self.gamma * frozen[after, best] * (after >= 0)
            with torch.enable_grad():
                error = (q_of(self.x[state[rows]]).gather(1, action[rows, None])[:, 0] - target) / scale
                optimiser.zero_grad()
                error.square().mean().backward()
            optimiser.step()
        return q_of(self.x)
