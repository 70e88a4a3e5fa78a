"""What a learner may know of a problem before it acts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Environment, Spaces
from torchmemq.qlearning.envs.contexts import InContext, context_of
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, mask_by_context
from torchmemq.qlearning.envs.simulators import Ranged, source_of

KNOWN = (
    *("step_m", "gain_mw", "first_guess", "states_at"),
    *("choices", "serving_slots", "hear_neighbours", "points_m"),
    *("radio_plan", "state_parts", "bins", "exact_integers", "codecs", "absent_state", "may_disturb"),
)
"""The members of the protocols in ``sensing.py``, the network's plan for its leader, and how states are numbered."""


class EnvironmentView:
    """A problem without its answer: it has no costs, no model, no settings and no positions of stations.

    Beside the arguments, it has those of the ``KNOWN`` members that the problem has.
    """

    _foreseen: Any = None
    absent_state = -1
    context = DEFAULT_CONTEXT
    may_disturb: Tensor | None = None
    simulators: Callable[[], list[Any]] = list
    """Makes the twins that the user has asked for."""

    def __init__(self, name: str, spaces: Spaces, batch: Batch, action_mask: Tensor, **known: Any) -> None:
        self.name, self.spaces, self.batch, self.action_mask = name, spaces, batch, action_mask
        vars(self).update(known)


AnyEnvironment = Environment | EnvironmentView


def view_of(env: AnyEnvironment, twins: Sequence[Mapping[str, Any]] = ()) -> EnvironmentView:
    if isinstance(env, EnvironmentView):
        return env
    known = {name: getattr(env, name) for name in KNOWN if hasattr(env, name)}
    view = EnvironmentView(env.settings.name, env.spaces, env.batch, env.action_mask, **known)
    view.context = context_of(env)
    view._foreseen = getattr(env, "foreseen", None)
    view.simulators = lambda: [source_of(env, changes, n) for n, changes in enumerate(twins, 1)]
    return view


def view_of_terms(env: EnvironmentView) -> EnvironmentView:
    """Return the problem of the leader's terms: one agent's, with an action and a context as its action."""
    actions, contexts = env.spaces.actions, env.context.width
    spaces, mask = env.spaces._replace(actions=actions * contexts), mask_by_context(env.action_mask, env.context)
    parts = {"state_parts": getattr(env, "state_parts", ()), "action_parts": (actions, contexts)}
    view = EnvironmentView(env.name, spaces, env.batch, mask, absent_state=env.absent_state, **parts)
    view.simulators = lambda: [
        _in_context(twin, env) for twin in env.simulators() if isinstance(twin, Environment | Ranged)
    ]
    return view


def _in_context(twin: Environment | Ranged, env: EnvironmentView) -> InContext | Ranged:
    if isinstance(twin, Ranged):
        return twin._replace(make=lambda **values: _in_context(twin.make(**values), env))
    if not isinstance(twin, Environment):
        raise InputError("cousins.twins: a leader's family must step all the agents. Give ranges of env's settings.")
    return InContext(twin, env.context)


def for_the_scout(view: EnvironmentView) -> Any:
    """Return the problem's ``Foreseen.foreseen``, if it has one. Only ``estimation.scout`` may call it."""
    return view._foreseen
