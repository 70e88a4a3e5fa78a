"""``torchmemq.VectorSampler``."""

from typing import Any

import numpy as np

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.spaces import Array, rows_of, stacked
from torchmemq.qlearning.envs.external.layout import MASK, layout_of
from torchmemq.qlearning.envs.external.seat import brief


class VectorSampler:
    """Steps a Gymnasium vector environment, and keeps its automatic resets out of the samples.

    By default such an environment spends a step on each reset, and that step is no transition. In the mode
    ``SAME_STEP`` it shows the new episode's first observation in place of the old one's last.

    Examples:
        >>> import gymnasium, torchmemq
        >>> envs = gymnasium.make_vec("FrozenLake-v1", num_envs=4)
        >>> agent = torchmemq.MEMQ(envs.single_observation_space, envs.single_action_space)
        >>> sampler = torchmemq.VectorSampler(envs, seed=0)
        >>> agent.update(**sampler.step(agent.act(sampler.observation, sampler.mask)))

    Args:
        envs: the vector environment, in any of its modes of reset. It is reset now.
        seed: the seed of that reset.

    Attributes:
        observation: the batch to act on next.
        mask: its ``action_mask`` from the environment's ``info``, or ``None``.
    """

    def __init__(self, envs: Any, seed: int | None = None) -> None:
        if not hasattr(envs, "single_action_space") or "autoreset_mode" not in envs.metadata:
            raise InputError(f"envs={brief(envs)}: give a vector environment, as gymnasium.make_vec makes one.")
        mode = envs.metadata["autoreset_mode"]
        self._envs, self._mode = envs, getattr(mode, "value", mode)
        self._actions = layout_of(envs.single_action_space, "action_space")
        self._is_resetting = np.zeros(envs.num_envs, bool)
        self._show(*envs.reset(seed=seed))

    def step(self, action: Any) -> dict[str, Any]:
        """Take an action in each copy. Return the transitions among the steps, as the arguments of ``MEMQ.update``."""
        is_transition, before, mask = ~self._is_resetting, self.observation, self.mask
        observation, reward, terminated, truncated, info = self._envs.step(self._nested(action))
        has_ended = terminated | truncated
        self._show(observation, info)
        samples = {"observation": before, "action": action, "reward": reward, "terminated": terminated}
        samples["next_observation"] = rows_of(self.observation, np.arange(len(reward)))
        if self._mode == "NextStep":
            self._is_resetting = has_ended
        elif self._mode == "SameStep":
            for copy in np.flatnonzero(has_ended).tolist():
                _put(samples["next_observation"], copy, info["final_obs"][copy])
        elif has_ended.any():
            observation, info = self._envs.reset(options={"reset_mask": has_ended})
            self._show(observation, info, self.mask)
        return rows_of(samples | ({} if mask is None else {"mask": mask}), is_transition)

    def _show(self, observation: Any, info: dict[str, Any], earlier_mask: Array | None = None) -> None:
        """Keep copies, since an environment may write its next observation into the same arrays."""
        self.observation, self.mask = rows_of(observation, np.arange(self._envs.num_envs)), earlier_mask
        if MASK in info:
            # The last observation of an episode may allow nothing, and the action that answers it is not taken.
            is_given = info[f"_{MASK}"][:, None] & info[MASK].any(-1, keepdims=True)
            self.mask = np.where(is_given, info[MASK], 1 if earlier_mask is None else earlier_mask)

    def _nested(self, action: Any) -> Any:
        """Give a ``Tuple`` space its batch as a tuple of batches."""
        if not isinstance(self._actions.nesting, tuple) or isinstance(action, tuple):
            return action
        return rows_of(stacked([self._actions.nested(row) for row in action.tolist()]), slice(None))


def _put(batch: Any, copy: int, element: Any) -> None:
    if isinstance(batch, np.ndarray):
        batch[copy] = element
        return
    for key in batch if isinstance(batch, dict) else range(len(batch)):
        _put(batch[key], copy, element[key])
