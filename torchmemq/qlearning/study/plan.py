"""Which experiments the study runs."""

from collections.abc import Mapping
from typing import NamedTuple

SIZES = ("3x2", "3x3", "4x2", "4x3", "5x3", "5x4", "6x4")
DECENTRALISED = ("iq", "hysteretic", "psaq", "scq")
ALGOS = ("mixed_memq", *DECENTRALISED, "central_memq")
SETTINGS = {"paper": "The paper's settings", "budget": "The paper's budget, tuned", "default": "Our defaults"}
PRESETS = {"paper": ("experiment=paper",), "budget": ("experiment=paper_budget",), "default": ()}
AQD_SIZE, ABLATION_SIZE, BUDGET_SIZE = "5x3", "4x3", "6x4"

_REPORTED = "estimator=reported"
_UNPOOLED = (_REPORTED, "cousins.pool_actions=false")
_SAMPLED = (_REPORTED, "cousins.backup=sampled")
_QUICK_RATE = ("learning.rate=1.0", "learning.rate_power=0.8")
_LASTING = ("cousins.tau_scale=never", "cousins.tau=100")
ABLATIONS = {
    "reported states": (_REPORTED,),
    "no joint table": (_REPORTED, "learning.min_visits=1000000000"),
    "no cousins": (_REPORTED, "cousins=none"),
    "no common buffer": (_REPORTED, "cousins.common_buffer=false"),
    "one shared table of mean costs": ("algo=memq", "cousins=none", "learning.gamma=0"),
    "no pooling across actions": _UNPOOLED,
    "no pooling, no cousins": (*_UNPOOLED, "cousins=none"),
    "no pooling, replay in place of the cousin": (*_UNPOOLED, "cousins=none", "cousins.replay=1.0"),
    "no pooling, no common buffer": (*_UNPOOLED, "cousins.common_buffer=false"),
    "sampled backups": _SAMPLED,
    "sampled, rate 1, a cousin of lasting weight": (*_SAMPLED, *_QUICK_RATE, *_LASTING),
    "sampled, rate 1, replay in its place": (*_SAMPLED, *_QUICK_RATE, "cousins=none", "cousins.replay=1.0"),
}
"""Changes to ``mixed_memq``. Reported states make the others quick, and the first row shows what they change."""
COARSE = {
    "no cousins": (_REPORTED, "cousins=none"),
    "the paper's cousins": (_REPORTED, "cousins=default"),
    "one coarse grid alone": (_REPORTED, "cousins.grids_m=[13]"),
    "no common buffer": (_REPORTED, "cousins.common_buffer=false"),
}
"""Changes to ``mixed_memq`` on the paper's budget."""
LEADERS = {
    "mixed_memq": ("algo=mixed_memq",),
    "mixed_memq, reported states": ("algo=mixed_memq", _REPORTED),
    "memq": ("algo=memq",),
    "iq": ("algo=iq",),
    "factored_memq": ("algo=factored_memq",),
}
"""The algorithms under ``experiment=coordination``."""
_WEIGHTY = (*_UNPOOLED, *_LASTING)
ORDERS = {f"order {n}": (*_WEIGHTY, f"cousins.orders=[{n}]") for n in range(2, 7)} | {
    "auto": (*_WEIGHTY, "cousins=auto")
}
"""The cousin keeps about half the weight here, or its order could not matter."""


class Form(NamedTuple):
    runs: int
    sizes: tuple[str, ...] = SIZES
    overrides: tuple[str, ...] = ()
    default_overrides: tuple[str, ...] = ()
    """For the jobs that do not have the paper's budget."""
    crowds: tuple[int, ...] = (2, 3, 4, 5)
    """The numbers of TXs under ``experiment=coordination``."""


_LIGHT = ("evaluation.states=512", "evaluation.aqd_states=64", "evaluation.rollouts=8")
FORMS = {
    "quick": Form(6, ("3x2", "4x3", "5x3", "6x4"), _LIGHT, ("trainer.steps=400",), (2, 3, 4)),
    "full": Form(100),
}


class Job(NamedTuple):
    part: str
    """One of ``SETTINGS``, or ``ablation``, ``orders``, ``coarse`` or ``coordination``."""
    size: str
    label: str
    overrides: tuple[str, ...]

    @property
    def folder(self) -> str:
        return f"{self.part}/{self.size}/" + "".join(letter if letter.isalnum() else "_" for letter in self.label)


def jobs(form: Form) -> list[Job]:
    presets = PRESETS | {"default": form.default_overrides}
    algos = {algo: (f"algo={algo}",) for algo in ALGOS}
    parts: list[tuple[str, str, tuple[str, ...], Mapping[str, tuple[str, ...]]]]
    parts = [(part, size, (*presets[part], f"network={size}"), algos) for part in SETTINGS for size in form.sizes]
    for part, setting, size, variants in (
        ("ablation", "default", ABLATION_SIZE, ABLATIONS),
        ("orders", "default", ABLATION_SIZE, ORDERS),
        ("coarse", "budget", BUDGET_SIZE, COARSE),
    ):
        parts.append((part, size, (*presets[setting], f"network={size}"), variants))
    for nt in form.crowds:
        parts.append(
            ("coordination", f"{nt}x3", ("experiment=coordination", f"env.nt={nt}", *form.default_overrides), LEADERS)
        )
    return [
        Job(part, size, label, (*shared, *own, f"runs={form.runs}", *form.overrides))
        for part, size, shared, variants in parts
        for label, own in variants.items()
    ]
