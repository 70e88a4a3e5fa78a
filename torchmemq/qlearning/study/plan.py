"""Which experiments the study runs."""

from collections.abc import Mapping
from typing import NamedTuple

SIZES = ("3x2", "3x3", "4x2", "4x3", "5x3", "5x4", "6x4")
LEADERLESS = ("iq", "hysteretic", "psaq")
DECENTRALISED = (*LEADERLESS, "scq")
ALGOS = ("mixed_memq", *DECENTRALISED, "central_memq")
SETTINGS = {
    "paper": "As printed",
    "budget": "The paper's budget, tuned",
    "default": "The 10 m grid",
    "cochannel_budget": "Co-channel, the paper's budget",
    "cochannel": "Co-channel, the 10 m grid",
}
PRESETS = {
    "paper": ("experiment=paper",),
    "budget": ("experiment=paper_budget",),
    "default": (),
    "cochannel_budget": ("env=cochannel", "experiment=paper_budget", "learning.tuned_for=cochannel"),
    "cochannel": ("env=cochannel",),
}
_PAPERS = ("cousins=powers", "leader=exact", "estimator=most_confident")
_BEST_FOR_EXACT = ("learning.gamma=0", "learning.rate=1", "learning.rate_power=0", "learning.explore_end=0")
"""The learning settings that suit the exact table on the co-channel network."""
_WITH_PAPERS_PARTS = {"mixed_memq": _PAPERS, "scq": ("leader=exact",), "central_memq": _PAPERS[:2]}
_ON_COCHANNEL = {algo: (*parts, *_BEST_FOR_EXACT) for algo, parts in _WITH_PAPERS_PARTS.items()}
OTHER_PARTS = {
    "budget": _WITH_PAPERS_PARTS,
    "default": {
        "mixed_memq": ("cousins=evidence", "leader=none"),
        "scq": ("leader=radio",),
        "central_memq": ("leader=radio",),
    },
    "cochannel_budget": _ON_COCHANNEL,
    "cochannel": _ON_COCHANNEL,
}
"""The algorithms with a leader run once more: with the paper's parts where ours are the default, or the reverse."""
OTHER = "_other"
"""Ends the name of such a part of the study."""


def whose_parts(part: str) -> str:
    has_papers_by_default = part.removesuffix(OTHER) in ("paper", "default")
    return "the paper's" if has_papers_by_default != part.endswith(OTHER) else "ours"


AQD_SIZE, ABLATION_SIZE, BUDGET_SIZE = "5x3", "4x3", "6x4"

_LOCAL = ("leader=exact", "estimator=merged")
"""That table is never used at these sizes, so the TXs' local tables decide, and no belief need be computed."""
_POWERS, _EVIDENCE = (*_LOCAL, "cousins=powers"), (*_LOCAL, "cousins=evidence")
_UNPOOLED = (*_POWERS, "cousins.pool_actions=false")
_SAMPLED = (*_POWERS, "cousins.backup=sampled")
_QUICK_RATE = ("learning.rate=1.0", "learning.rate_power=0.8")
_LASTING = ("cousins.tau_scale=never", "cousins.tau=100")
ABLATIONS = {
    "our local learner": _EVIDENCE,
    "our local learner and joint table": ("cousins=evidence", "leader=radio", "estimator=merged"),
    "our local learner, no common buffer": (*_EVIDENCE, "cousins.common_buffer=false"),
    "no cousins": (*_LOCAL, "cousins=none"),
    "one shared table of mean costs": ("algo=memq", "cousins=none", "learning.gamma=0"),
    "no pooling across actions": _UNPOOLED,
    "no pooling, no cousins": (*_UNPOOLED, "cousins.orders=[]"),
    "no pooling, replay in place of the cousin": (*_UNPOOLED, "cousins.orders=[]", "cousins.replay=1.0"),
    "no pooling, no common buffer": (*_UNPOOLED, "cousins.common_buffer=false"),
    "sampled backups": _SAMPLED,
    "sampled, rate 1, a cousin of lasting weight": (*_SAMPLED, *_QUICK_RATE, *_LASTING),
    "sampled, rate 1, replay in its place": (*_SAMPLED, *_QUICK_RATE, "cousins.orders=[]", "cousins.replay=1.0"),
}
"""Changes to ``mixed_memq``."""
COARSE = {
    "the paper's exact joint table": _LOCAL,
    "no cousins": (*_LOCAL, "cousins=none"),
    "the paper's cousins": _POWERS,
    "coarse cousins": (*_LOCAL, "cousins=coarse"),
    "no common buffer": (*_LOCAL, "cousins.common_buffer=false"),
}
"""Changes to ``mixed_memq`` on the paper's budget."""
LEADERS = {
    "mixed_memq": ("algo=mixed_memq",),
    "mixed_memq, reported states": ("algo=mixed_memq", "estimator=reported"),
    "mixed_memq, our table": ("algo=mixed_memq", "leader=radio", "estimator=merged"),
    "memq": ("algo=memq",),
    "iq": ("algo=iq",),
    "factored_memq": ("algo=factored_memq",),
}
"""The algorithms under ``experiment=coordination``."""
ALERTS_DB = (0, -30, -42, -45, -50, -100)
"""From never coordinated to always."""
THRESHOLDS = {f"alert at {alert_db} dB": (f"env.alert_db={alert_db}",) for alert_db in ALERTS_DB} | {
    "factored_memq": ("algo=factored_memq",),
    "most confident estimate": ("estimator=most_confident",),
    "the paper's exact table": ("leader=exact", *_BEST_FOR_EXACT),
}
"""On the co-channel network, at the largest size. The exact table has the learning settings that are best for it."""
_WEIGHTY = (*_UNPOOLED, *_LASTING)
ORDERS = {f"order {n}": (*_WEIGHTY, f"cousins.orders=[{n}]") for n in range(2, 7)} | {
    "auto": (*_WEIGHTY, "cousins.orders=[2]", "cousins.choose_from=[2,3,4,5,6]")
}
"""The cousin keeps about half the weight here, or its order could not matter."""


class Form(NamedTuple):
    runs: int
    sizes: tuple[str, ...] = SIZES
    overrides: tuple[str, ...] = ()
    default_overrides: tuple[str, ...] = ()
    """For the jobs that have our default of 256,000 real steps."""
    crowds: tuple[int, ...] = (2, 3, 4, 5)
    """The numbers of TXs under ``experiment=coordination``."""


_LIGHT = ("evaluation.states=512", "evaluation.aqd_states=64", "evaluation.rollouts=8")
FORMS = {
    "quick": Form(6, ("3x2", "4x3", "5x3", "6x4"), _LIGHT, ("trainer.steps=400",), (2, 3, 4)),
    "full": Form(100),
}


class Job(NamedTuple):
    part: str
    """One of ``SETTINGS``, perhaps followed by ``OTHER``, or the name of an ablation."""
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
    for part, by_algo in OTHER_PARTS.items():
        others = {algo: (*algos[algo], *changes) for algo, changes in by_algo.items()}
        parts += [(part + OTHER, size, (*presets[part], f"network={size}"), others) for size in form.sizes]
    for part, setting, size, variants in (
        ("ablation", "default", ABLATION_SIZE, ABLATIONS),
        ("orders", "default", ABLATION_SIZE, ORDERS),
        ("coarse", "budget", BUDGET_SIZE, COARSE),
        ("threshold", "cochannel", form.sizes[-1], THRESHOLDS),
    ):
        parts.append((part, size, (*presets[setting], f"network={size}"), variants))
    for nt in form.crowds:
        parts.append(
            ("coordination", f"{nt}x3", ("experiment=coordination", f"env.nt={nt}", *form.default_overrides), LEADERS)
        )
    return [
        Job(part, size, label, (*shared, *of_variant, f"runs={form.runs}", *form.overrides))
        for part, size, shared, variants in parts
        for label, of_variant in variants.items()
    ]
