"""The settings that a user has changed, and that the algorithm has no use for."""

from collections.abc import Sequence

from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.config import Config, configure
from torchmemq.runs.interfaces import Need, classes_of

GROUPS = ("learning.", "cousins.", "estimator.", "messages.")


def _changed(config: Config) -> list[str]:
    """List the settings that have neither their default here, nor the one that goes with our parts."""
    problem, algorithm = classes_of(config)
    shared = {"learning": {"tuned_for": config.learning.tuned_for}, "gamma": config.gamma}
    usual = flatten(configure(config.algo.name, dict(config.env), **shared).to_dict())
    if not problem.offers(Need.NETWORK, config.env):
        # No other estimator works there, so these problems' YAML files choose it.
        usual["estimator.name"] = config.estimator.name
    with_our_parts = flatten({"cousins": algorithm.cousin_defaults})
    with_our_parts |= {"learning.joint_table": "auto", "estimator.merge": True}
    return [
        name
        for name, value in flatten(config.to_dict()).items()
        if name.startswith(GROUPS) and value not in (usual.get(name), with_our_parts.get(name, usual.get(name)))
    ]


def _moot(config: Config) -> list[str]:
    """Those that matter only beside another."""
    cousins, learning = config.cousins, config.learning
    falls = learning.explore_end < max(learning.explore_start, 1)
    needed = {
        "cousins.twin_samples": cousins.twins,
        "cousins.pilot_share": cousins.choose_from,
        "cousins.shrink": cousins.grids_m,
        "cousins.parts": cousins.has("structure"),
        "learning.explore_start": falls,
        "learning.explore_decay": falls,
    }
    return [name for name, other in needed.items() if not other]


def unused_settings(config: Config, said: Sequence[str]) -> list[str]:
    """One line, of those that nothing has been ``said`` of yet. What a user's own algorithm reads is not known."""
    name = config.algo.name
    if ":" in name or (read := classes_of(config)[1].settings_read(config)) is None:
        return []
    unused = [setting for setting in _changed(config) if not setting.startswith(read) or setting in _moot(config)]
    unused = [own for own in unused if not any(own in line for line in said)]
    return [
        f"{', '.join(unused)} had no effect: {name} has no use for {'them' if len(unused) > 1 else 'it'} here."
    ] * bool(unused)
