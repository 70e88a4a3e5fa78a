"""For each module of an earlier release, the modules that have its names now. All paths are below ``torchmemq``."""

_MOVED_WHOLE = {
    ("settings", "core.settings"): "base errors search",
    ("storage", "core.storage"): "files packing stateful",
    ("compute", "core.compute"): "batch resources",
    ("inputs", "core.inputs"): "caching dialect finding formats header names places table text times",
    ("inputs", "qlearning.inputs"): "npz sites traces",
    ("kernels", "core.kernels"): "coarse draws threads fused.coarse fused.draws fused.jit",
    ("kernels", "qlearning.kernels"): "chains mdp particles radio",
    ("kernels.fused", "qlearning.kernels.fused"): "chains groups lanes particles radio regression search",
    ("kernels.fused", "handover.kernels"): "keys load",
    ("algos", "qlearning.algos"): (
        "central_memq exact factored_memq hysteresis hysteretic iq max_sinr memq mixed_memq nearest psaq random scq"
    ),
    ("memq", "qlearning.memq"): "afterstates blocks coverage local pooling schedules",
    ("coordination", "qlearning.estimation"): "scout",
    ("coordination", "qlearning.leaders"): "protocol",
    ("coordination", "qlearning"): "ledger",
    ("envs", "qlearning.envs"): "base game gym mdp pettingzoo sensing sites",
    ("envs.external", "qlearning.envs.external"): (
        "as_gymnasium as_pettingzoo codec comparing copies declared episodic seat single"
    ),
    ("envs.wireless", "qlearning.envs.wireless"): "costs grid layout mobility network scene settings",
    ("envs.logs", "handover.logs"): "crowds sample simulated steps",
    ("envs.logs", "handover"): "costs",
    ("evaluation", "qlearning.evaluation"): (
        "belief_error choice_map finite game links network paths q_difference rollouts states"
    ),
    ("oracles", "qlearning.oracles"): "future handover network optimum solver",
    ("policies", "qlearning.policies"): "base factored rules tabular",
    ("tables", "qlearning.tables"): "cost_terms dense finite_model ptt sparse",
    ("study", "qlearning.study"): "claims plan report",
    ("deploy", "handover.export"): "handoverlab_rule offsets",
    ("jobs", "runs"): "checkpoints interrupts job",
    ("results", "runs"): "console folder intervals result rows tracking verdict",
    ("results", "runs.report"): "collection comparison page run_report",
}
_RULES, _POLICIES, _PROBLEMS, _RUNS = (f"compat.adapters.{name}" for name in ("rules", "policies", "problems", "runs"))
_RENAMED_OR_SPLIT = {
    "algos.base": f"qlearning.algos.base runs.interfaces torchrl.learner {_RULES}",
    **{
        f"algos.{rule}": f"{_RULES} handover.rules.{rule}"
        for rule in ("a3", "a3_load", "a3_map", "best_response", "handover_memq", "logged", "strongest")
    },
    "coordination.belief": "qlearning.estimation.particles",
    "coordination.estimators": " ".join(
        f"qlearning.estimation.{name}" for name in ("base", "reported", "bayesian", "named")
    ),
    "coordination.leader": "qlearning.leaders.base",
    "deploy.export": "qlearning.deploy.export runs.stored",
    "deploy.handover": "handover.export.trained handover.policies.deciding",
    "deploy.trained": "qlearning.deploy.trained runs.stored",
    "envs.cellular": f"{_PROBLEMS} handover.problems.cellular",
    "envs.external.as_torchrl": "torchrl.env",
    "envs.external.crowd_copies": "torchrl.crowd_copies",
    "envs.logs.drives": "handover.drives handover.signs",
    "envs.logs.problem": f"{_PROBLEMS} handover.problems.base handover.drives handover.splits",
    "envs.logs.recorded": f"{_PROBLEMS} handover.problems.logs handover.logs.reading",
    "evaluation.crowds": "handover.scoring.crowds",
    "evaluation.drives": "handover.scoring.drives",
    "evaluation.measures": "runs.measures",
    "inputs.logs": "handover.logs.reports handover.logs.files handover.logs.values",
    "jobs.scoring": "scoring",
    "kernels.dispatch": f"core.kernels.dispatch {_RUNS}",
    "kernels.fused.handover": "handover.kernels.scans",
    "kernels.fused.mdp": "qlearning.kernels.fused.mdp",
    "kernels.fused.tables": "qlearning.kernels.fused.tables core.kernels.fused.sums",
    "kernels.keys": "handover.kernels.layout core.kernels.coarse",
    "kernels.tables": "qlearning.kernels.tables core.kernels.sums",
    "memq.coarse_cousins": "qlearning.memq.coarse runs.spacing",
    "memq.cousins": "qlearning.memq.ensemble",
    "memq.load_values": "handover.learning.load",
    "memq.log_values": "handover.learning.values",
    "memq.rules": "qlearning.memq.rules core.kernels.sums",
    "oracles.cache": "runs.cache",
    "oracles.hindsight": f"{_POLICIES} handover.scoring.hindsight",
    "oracles.load": "handover.scoring.bracket",
    "policies.handover": f"{_POLICIES} handover.policies.base",
    "policies.handover_values": f"{_POLICIES} handover.policies.values",
    "policies.load": f"{_POLICIES} handover.policies.load",
    "policies.load_tuning": f"handover.learning.load_tuning {_RULES}",
    "policies.modules": "torchrl.policies",
    "policies.stored": "runs.stored",
    "results.drive_pictures": "handover.report",
    "results.figures": "runs.report.figures qlearning.pictures",
    "results.network_pictures": "qlearning.pictures",
    "settings.config": "core.settings.config core.settings.migration",
    "settings.registry": "compat.adapters.registry core.settings.registry",
    "tables.central": "qlearning.leaders.exact.central",
    "tables.joint": "qlearning.leaders.exact.table",
    "tables.coarse": "core.coarse handover.policies.tables",
}
_WITH_OLD_ARGUMENTS = {
    "memq": "algos.base algos.mixed_memq coordination.leader "
    + " ".join(f"memq.{name}" for name in ("afterstates", "blocks", "coarse_cousins", "cousins", "local", "schedules")),
    "evaluators": " ".join(f"evaluation.{name}" for name in ("finite", "network", "paths", "q_difference", "rollouts")),
    "kernels": "kernels.fused.mdp kernels.fused.search",
    "rides": "evaluation.crowds evaluation.drives",
    "runs": "compute.resources",
    "study": "study.claims",
}
"""Each adapter is asked first for the names of these old modules."""
_PACKAGES = {
    "envs.logs": _PROBLEMS,
    "envs.wireless": "qlearning.envs.wireless",
    "settings": "core.settings.base",
}
_OF_THE_FIRST_RELEASE = {
    **{name: f"settings.{name}" for name in ("config", "errors", "registry")},
    **{name: f"storage.{name}" for name in ("files", "packing", "stateful")},
    **{name: f"jobs.{name}" for name in ("job", "checkpoints", "interrupts")},
    **{f"algos.{name}": f"memq.{name}" for name in ("rules", "pooling", "coverage", "afterstates", "schedules")},
    **{f"evaluation.{name}": f"oracles.{name}" for name in ("optimum", "future", "handover", "solver", "cache")},
    "batch": "compute.batch",
    "finite_model": "tables.finite_model",
    "algos.digital_cousins": "memq.cousins memq.local",
    "algos.sparse_cooperation": "algos.mixed_memq",
    "evaluation.oracle": "oracles.network",
    "results.animation": "results.network_pictures",
}
"""By their paths in the release after it."""
_IN_PICKLES = {"qlearning.tables.terms": ("qlearning.envs.joint",)}
"""A pickled module names the classes that it holds by their paths."""
_TRAINER = ("runs.chunk", "runs.experiment", _RUNS)

HOMES: dict[str, tuple[str, ...]] = {
    f"{old}.{name}": (f"{new}.{name}",) for (old, new), names in _MOVED_WHOLE.items() for name in names.split()
}
HOMES |= {old: tuple(homes.split()) for old, homes in _RENAMED_OR_SPLIT.items()}
HOMES |= {
    old: (f"compat.adapters.{adapter}", *HOMES[old])
    for adapter, paths in _WITH_OLD_ARGUMENTS.items()
    for old in paths.split()
}
HOMES |= {
    old: tuple(home for later in paths.split() for home in HOMES[later]) for old, paths in _OF_THE_FIRST_RELEASE.items()
}
HOMES |= {"chunk": _TRAINER, "evaluation.choose": _TRAINER, "resources": (*HOMES["compute.resources"], *_TRAINER)}
PACKAGES = {old.rpartition(".")[0] for old in HOMES} - {""}
HOMES |= {package: tuple(_PACKAGES.get(package, "").split()) for package in PACKAGES}
HOMES |= _IN_PICKLES
