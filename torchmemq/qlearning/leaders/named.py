"""Finds the leader that ``leader=``, or ``learning.joint_table``, names."""

from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.leaders.base import NamedLeader
from torchmemq.qlearning.leaders.checked import CheckedLeader
from torchmemq.qlearning.leaders.context.leader import ContextLeader
from torchmemq.qlearning.leaders.exact.leader import ExactLeader
from torchmemq.qlearning.leaders.none import NoLeader
from torchmemq.qlearning.leaders.radio.leader import RadioLeader
from torchmemq.runs.interfaces import Need, classes_of

LEADERS: dict[str, type[NamedLeader]] = {
    "exact": ExactLeader,
    "radio": RadioLeader,
    "context": ContextLeader,
    "none": NoLeader,
}


def leader_named(config: Config, *, agents_share_samples: bool = False) -> type[NamedLeader]:
    """Return the leader's class. ``general`` is our leader for the problem, and so is ``auto`` wherever that can gain.

    On one channel no choice changes what anyone hears, so agents that share their samples know best by themselves.
    """
    name = config.learning.joint_table
    if name in ("auto", "general", "radio"):
        is_network = classes_of(config)[0].offers(Need.NETWORK, config.env)
        if name == "radio" and not is_network:
            raise InputError(f"leader=radio: env={config.env.name} is no wireless network. Use leader=context.")
        has_one_channel = getattr(config.env, "coupling", None) == "aggregate"
        if name == "auto" and has_one_channel and agents_share_samples:
            return NoLeader
        return RadioLeader if is_network else ContextLeader
    return LEADERS.get(name, CheckedLeader)
