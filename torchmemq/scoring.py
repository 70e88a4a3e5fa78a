"""Scores a stored policy, or any function, with the measures that training reports."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.compute.resources import computing
from torchmemq.core.settings import registry
from torchmemq.core.settings.base import flatten, merged
from torchmemq.core.settings.config import Config, configure
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.migration import completed
from torchmemq.core.words import counted
from torchmemq.qlearning.envs.base import Environment, Observation
from torchmemq.qlearning.estimation.named import REPORTED, estimator_over_links
from torchmemq.qlearning.kernels.tables import rows
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.policies.tabular import MixedPolicy
from torchmemq.runs.chunk import evaluator_for
from torchmemq.runs.interfaces import Need
from torchmemq.runs.measures import MakeEstimator
from torchmemq.runs.result import Result, notes_of, values_of
from torchmemq.runs.rows import Row, summarise
from torchmemq.runs.stored import read_stored, restore

Metrics = dict[str, dict[str, Any]]
_CHANGEABLE = ("env", "evaluation", "estimator", "messages", "seed", "gamma", "runs")
_LAYOUT = (
    "name",
    "nb",
    "stations",
    "size_m",
    "step_m",
    "radius_m",
    "margin_m",
    "candidates",
    "arss_bins",
    "card",
    "split",
    "frequency",
    "technology",
    "operator",
)


class _Function(Policy):
    def __init__(self, function: Callable[[Tensor, Tensor], Any], env: Environment) -> None:
        self._function, self._env = function, env

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        env, state = self._env, observation.state
        seen = env.state_features(state[0])
        given = torch.as_tensor(self._function(seen, rows(env.action_mask, state)[0]))[None]
        if ((action := given.long()) != given).any():
            raise InputError(f"The function chose {given[action != given][0]:g}. Return whole numbers.")
        env.check_actions(state, action)
        return action


def _as_policy(policy: Any, env: Environment) -> Policy:
    if not hasattr(policy, "in_keys"):
        if not env.offers(Need.ACTING, env.settings):
            raise InputError("A function of numbered states cannot be scored on logs. Use cross_validate, with a rule.")
        return _Function(policy, env)
    from torchmemq.torchrl.policies import module_policy

    return module_policy(env, [policy])


def score(policy: Any, config: Config | None = None, run: int = 0) -> dict[str, float | None]:
    """Score any function, or any TorchRL policy, on the layout of one run. Measures that cannot be had are ``None``.

    Args:
        policy: takes observations ``[batch, agent, feature]``, as our Gymnasium and PettingZoo views give them, and masks
            ``[batch, agent, action]``. Returns actions ``[batch, agent]``. Outside networks, observations are states.
            Or a ``TensorDictModule`` that acts on ``NetworkTorchEnv``.

    Examples:
        >>> score(lambda observation, mask: mask.long().argmax(-1))["regret"] > 0
        True
    """
    config = config or configure()
    with computing(config.trainer):
        env = registry.find("env", config.env.name)(config.env, Batch(config.seed, (run,)))
        with closing(env), closing(evaluator_for(config, env)) as evaluator:
            measures, parts = evaluator.measure(_as_policy(policy, env)), evaluator.parts((run,))
    rows = [{**part, **values_of(measures, place)} for place, part in enumerate(parts)]
    return {name: summarise(rows, name)["mean"] for name in measures}


def _changed(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    for name, value in flatten(changes).items():
        if name.partition(".")[0] not in _CHANGEABLE:
            raise InputError(f"{name}: it has no bearing on an evaluation. Change only {', '.join(_CHANGEABLE)}.")
        if name.removeprefix("env.") in _LAYOUT:
            raise InputError(f"{name}={value}: the policy belongs to the layout that it was trained on. Train anew.")
    return merged(settings, changes)


def _estimator_of(settings: Mapping[str, Any], config: Config, env: Any, policy: Any) -> MakeEstimator:
    """That of the algorithm which trained the policy. A user's algorithm is made again, to be asked for it."""
    name = settings["algo"]["name"]
    if not isinstance(policy, MixedPolicy):
        return lambda env: None
    if name in ("mixed_memq", "scq"):
        return partial(estimator_over_links, REPORTED if name == "scq" else config.estimator, config.messages)
    if ":" in name:
        try:
            algorithm = registry.find("algo", name)
        except InputError:
            warnings.warn(f"algo.name={name} cannot be imported, so its leader is scored on true states.", stacklevel=2)
        else:
            return algorithm.begin(configure(**{**settings, "device": "cpu"}), env).estimator_for
    return lambda env: None


@with_usual_defaults
def rescored(folder: str | Path, changes: Mapping[str, Any]) -> tuple[Metrics, str]:
    """As ``evaluate``, with what was read for it in words."""
    stored = completed(read_stored(folder, 0)[1])
    changed = _changed(stored, changes)
    # The algorithm may be a user's own, and need not be importable any more.
    config = configure(**changed | {"algo": "iq", "device": "cpu"})
    # Training on named test logs has one run, but every stored run can be scored on them.
    runs = changed["runs"] if getattr(config.env, "test_path", None) else config.runs
    rows: list[Row] = []
    rival_rows: list[Row] = []
    evidence: dict[int, Any] = {}
    settings: dict[str, Any] = stored | {"env": config.to_dict()["env"], "gamma": config.gamma}
    with computing(config.trainer):
        for run in range(runs):
            trained = restore(read_stored(folder, run)[0], settings, run)
            env, policy = getattr(trained, "scored_on", trained.on)(config)
            evaluator = evaluator_for(config, env, _estimator_of(changed, config, env, policy))
            with closing(env), closing(evaluator):
                measures = evaluator.measure(policy) | env.novelty()
                parts = list(enumerate(evaluator.parts((run,))))
                rows += [{"step": 0, **part, **values_of(measures, place)} for place, part in parts]
                if rival := getattr(trained, "rival", None):
                    of_rival = evaluator.measure(rival)
                    rival_rows += [{"step": 0, **part, **values_of(of_rival, place)} for place, part in parts]
                    evidence |= evaluator.evidence((run,))
    metrics, said = Result(config, rows, notes_of(measures)).metrics, env.described()
    shares = {what: metrics.get(f"new_{what}_share", {}).get("mean") for what in ("cell", "place")}
    if new := " and ".join(f"{share:.0%} of the {what}s" for what, share in shares.items() if share is not None):
        said += f"\nMeans over {'all ' * (runs > 1)}{counted(runs, 'stored run')}. Training never saw {new}."
    if evidence:
        from torchmemq.handover.findings import beside_its_a3

        said = f"{said}\n{beside_its_a3(rows, rival_rows, evidence)}".strip()
    return metrics, said


def evaluate(folder: str | Path, **changes: Any) -> Metrics:
    """Score every stored run again, as ``summary.json`` has it, or under changes such as ``env={"mobility": "waypoint"}``."""
    return rescored(folder, changes)[0]
