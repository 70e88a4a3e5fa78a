"""Independent Q-learning (Claus and Boutilier, 1998): each agent treats the others as part of the world."""

from typing import ClassVar

from torch import Tensor

from torchmemq.algos.base import TabularLearner, tuned_for
from torchmemq.envs.base import Environment, Observation, Transition
from torchmemq.envs.mdp import FiniteMdp
from torchmemq.kernels.dispatch import call_fused, is_fused
from torchmemq.memq import rules
from torchmemq.policies.tabular import LocalPolicy
from torchmemq.settings.config import Config


class IndependentQ(TabularLearner):
    saved: ClassVar[tuple[str, ...]] = ("table",)
    tuned = tuned_for(
        aggregate=(0, 1, 1, 0.5),
        cochannel=(0.5, 1, 1, 0.5),
        handover=(None, 0.1, 1, 0.5),
        coordination=(0.5, 1, 0.5, 0.1),
        paper_budget=(None, 1, 1, 0.5),
    )
    rising = 1.0
    """A factor on the learning rate where a sample would raise the cost."""

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.table = self.new_table()

    def start(self, value: Tensor) -> None:
        self.table.fill(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        return self.explore(observation.state, self.table.least(observation.state)[1], step, self.table)

    def learn(self, transition: Transition, step: int) -> None:
        target = rules.q_learning_target(transition.cost, self.table.least_value(transition.next_state), self.gamma)
        self.table.update(
            transition.observation.state, transition.action, target, self.schedules.rates(step), self.rising
        )

    def train_fused(self, env: Environment, start: int, stop: int) -> bool:
        learning = self.config.learning
        unchanged = (type(self).choose, type(self).learn) == (IndependentQ.choose, IndependentQ.learn)
        simple = learning.exploration == "epsilon" and (learning.rate_clock == "visits" or not learning.rate_power)
        if type(env) is not FiniteMdp or not (
            unchanged and simple and start > self._warm_up_steps and is_fused(env.state)
        ):
            return False
        env.state = env.state.clone()
        world = env.state, *env.sampler, env.costs, env.settings.episode_steps, env.move_keys, env.start_keys
        rule = (
            self.table.values,
            self.table.visits,
            self.action_mask,
            self.schedules.rates(start),
            self.rising,
            self.gamma,
        )
        keys = self._exploring.keys, self._exploring.keys[:0] if self.table.ties is None else self.table.ties
        call_fused("mdp", "q_learning", *world, *rule, self.schedules.exploration_terms(), *keys, start, stop)
        env.clock, self.ledger.steps = stop, self.ledger.steps + stop - start
        return True

    def policy(self) -> LocalPolicy:
        return LocalPolicy(self.table)


LEARNER = IndependentQ
