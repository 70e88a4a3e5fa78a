"""A problem's context, checked; and a simulator as the leader's terms see it."""

from typing import NamedTuple

from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import check_indices
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, MAX_CONTEXTS, Context


class InContext(NamedTuple):
    """A twin's source, whose samples are to be numbered by action and context."""

    simulator: Environment
    context: Context


def checked_count(name: str, contexts: object) -> int:
    if not isinstance(contexts, int) or not 1 <= contexts <= MAX_CONTEXTS:
        raise InputError(f"{name}={contexts!r}: a context has from 1 to {MAX_CONTEXTS} values. Merge some of them.")
    return contexts


def context_of(env: Environment) -> Context:
    if env.own_context is not None:
        return env.own_context
    if type(env).context is Environment.context:
        return DEFAULT_CONTEXT
    owner = type(env).__name__
    values = checked_count(f"{owner}.contexts", env.contexts)

    def checked(state: Tensor, action: Tensor) -> Tensor:
        return check_indices(f"{owner}.context", "contexts", env.context(state, action), state.shape, values)

    return Context(checked, values)
