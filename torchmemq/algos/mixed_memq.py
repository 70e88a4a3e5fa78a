"""The paper's Algorithm 1: MEMQ at each TX, and a leader with a joint table over estimated joint states."""

from torch import Tensor

from torchmemq.algos.base import tuned_for
from torchmemq.algos.local_memq import buffer_units, local_memq, local_memq_bytes
from torchmemq.algos.sparse_cooperation import SparseCooperation, joint_table_bytes
from torchmemq.config import Config
from torchmemq.coordination.estimators import Estimator, make_estimator
from torchmemq.envs.base import Environment, Spaces, Transition


class MixedMemq(SparseCooperation):
    saved = ("memq",)
    tuned = tuned_for(
        "min_visits",
        aggregate=(None, 0.01, 1, 0.5, 30),
        cochannel=(0, 1, 0, 0, 30),
        handover=(None, 1, 1, 0.5, 30),
        coordination=(0, 1, 1, 0, 1),
        paper_budget=(None, 1, 1, 1, 30),
    )

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.memq = local_memq(config, env, self.new_table)
        self.local = self.memq.acting

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        filters = (config.trainer.streams + config.evaluation.states) * (config.estimator.name == "bayes")
        beliefs = filters * spaces.agents**2 * (4 * config.estimator.particles + 64)
        return joint_table_bytes(config, spaces) + local_memq_bytes(config, spaces) + beliefs

    def estimator_for(self, env: Environment) -> Estimator:
        return make_estimator(self.config.estimator, env)

    def start(self, value: Tensor) -> None:
        self.memq.fill(value)

    def learn_locally(self, transition: Transition, meeting: Tensor, meeting_target: Tensor, step: int) -> None:
        state = transition.observation.state
        self.memq.learn(
            state, transition.action, transition.cost, transition.next_state, step, (meeting, meeting_target)
        )
        self.ledger.send("buffer", buffer_units(self.config, self.spaces))

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.memq.measures(self.ledger.steps + self._warm_up_steps)


LEARNER = MixedMemq
