"""Independent Q-learning (Claus and Boutilier, 1998): each agent treats the others as part of the world."""

from typing import ClassVar

from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.base import IndependentLearner
from torchmemq.qlearning.envs.base import Environment, Transition
from torchmemq.qlearning.envs.mdp import FiniteMdp
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.memq.blocks import Blocks, can_fuse, has_default_step


class IndependentQ(IndependentLearner):
    saved: ClassVar[tuple[str, ...]] = ("table",)
    tuned = tuned.IQ
    rising = 1.0
    """A factor on the learning rate where a sample would raise the cost."""

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.table = self.new_table()

    def learn(self, transition: Transition, step: int) -> None:
        target = rules.q_learning_target(transition.cost, self.table.least_value(transition.next_state), self.gamma)
        self.table.update(
            transition.observation.state, transition.action, target, self.schedules.rates(step), self.rising
        )

    def train_fused(self, env: Environment, start: int, stop: int) -> bool:
        unchanged = (type(self).choose, type(self).learn) == (IndependentQ.choose, IndependentQ.learn)
        if not (unchanged and start > self._warm_up_steps and can_fuse(env, self.schedules)):
            return False
        blocks = Blocks(self.table, self.table, self.schedules, self._exploring.keys, self.gamma, self.rising)
        if type(env) is FiniteMdp:
            blocks.on_mdp(env, start, stop)
        elif has_default_step(env):
            blocks.on_copies(env, start, stop)
        else:
            return False
        self.ledger.steps += stop - start
        return True


LEARNER = IndependentQ
