"""Which experiments the study runs."""

from typing import NamedTuple

SIZES = ("3x2", "3x3", "4x2", "4x3", "5x3", "5x4", "6x4")
DECENTRALISED = ("iq", "hysteretic", "psaq", "scq")
ALGOS = ("mixed_memq", *DECENTRALISED, "central_memq")
SETTINGS = {"paper": "The paper's settings", "default": "Our defaults"}
AQD_SIZE, ABLATION_SIZE = "5x3", "4x3"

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
    "no pooling across actions": _UNPOOLED,
    "no pooling, no cousins": (*_UNPOOLED, "cousins=none"),
    "no pooling, replay in place of the cousin": (*_UNPOOLED, "cousins=none", "cousins.replay=1.0"),
    "no pooling, no common buffer": (*_UNPOOLED, "cousins.common_buffer=false"),
    "sampled backups": _SAMPLED,
    "sampled, rate 1, a cousin of lasting weight": (*_SAMPLED, *_QUICK_RATE, *_LASTING),
    "sampled, rate 1, replay in its place": (*_SAMPLED, *_QUICK_RATE, "cousins=none", "cousins.replay=1.0"),
}
"""Changes to ``mixed_memq``. Reported states make the others quick, and the first row shows what they change."""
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
    """For the jobs at our defaults only."""


_LIGHT = ("evaluation.states=512", "evaluation.aqd_states=64", "evaluation.rollouts=8")
FORMS = {
    "quick": Form(6, ("3x2", "4x3", "5x3", "6x4"), _LIGHT, ("trainer.steps=400",)),
    "full": Form(100),
}


class Job(NamedTuple):
    part: str
    """``paper``, ``default``, ``ablation`` or ``orders``."""
    size: str
    label: str
    overrides: tuple[str, ...]

    @property
    def folder(self) -> str:
        return f"{self.part}/{self.size}/" + "".join(letter if letter.isalnum() else "_" for letter in self.label)


def jobs(form: Form) -> list[Job]:
    planned = [Job(part, size, algo, (f"algo={algo}",)) for part in SETTINGS for size in form.sizes for algo in ALGOS]
    for part, variants in (("ablation", ABLATIONS), ("orders", ORDERS)):
        planned += [Job(part, ABLATION_SIZE, label, overrides) for label, overrides in variants.items()]
    return [
        job._replace(
            overrides=(
                *(("experiment=paper",) if job.part == "paper" else form.default_overrides),
                *(f"network={job.size}", *job.overrides, f"runs={form.runs}", *form.overrides),
            )
        )
        for job in planned
    ]
