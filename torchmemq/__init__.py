"""Multi-agent tabular Q-learning with digital cousins (MEMQ), after Bozkus and Mitra, arXiv 2409.16450.

The names below are the public interface. Each is imported when it is first used, so that start-up stays short.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchmemq.algos.base import Learner as Learner
    from torchmemq.algos.base import TabularLearner as TabularLearner
    from torchmemq.batch import Batch as Batch
    from torchmemq.cli.composing import compose as compose
    from torchmemq.config import Config as Config
    from torchmemq.config import configure as configure
    from torchmemq.deploy.export import export_csv as export_csv
    from torchmemq.deploy.trained import TrainedPolicy as TrainedPolicy
    from torchmemq.deploy.trained import load_policy as load_policy
    from torchmemq.envs.base import Environment as Environment
    from torchmemq.envs.base import Observation as Observation
    from torchmemq.envs.base import Spaces as Spaces
    from torchmemq.envs.base import Transition as Transition
    from torchmemq.envs.external.as_gymnasium import NetworkEnv as NetworkEnv
    from torchmemq.envs.external.as_pettingzoo import NetworkParallelEnv as NetworkParallelEnv
    from torchmemq.envs.wireless.mobility import Mobility as Mobility
    from torchmemq.errors import InputError as InputError
    from torchmemq.evaluation.solver import solve as solve
    from torchmemq.finite_model import FiniteModel as FiniteModel
    from torchmemq.job import resume as resume
    from torchmemq.job import run as run
    from torchmemq.policies.base import Policy as Policy
    from torchmemq.policies.tabular import LocalPolicy as LocalPolicy
    from torchmemq.results.result import Result as Result
    from torchmemq.scoring import evaluate as evaluate
    from torchmemq.scoring import score as score
    from torchmemq.settings import Named as Named
    from torchmemq.tables.dense import DenseTable as DenseTable
    from torchmemq.trainer import Listener as Listener
    from torchmemq.trainer import train as train

_HOMES = {
    "Batch": "batch",
    "compose": "cli.composing",
    "Config": "config",
    "configure": "config",
    "export_csv": "deploy.export",
    "evaluate": "scoring",
    "score": "scoring",
    "TrainedPolicy": "deploy.trained",
    "load_policy": "deploy.trained",
    "Learner": "algos.base",
    "TabularLearner": "algos.base",
    "Environment": "envs.base",
    "Observation": "envs.base",
    "Spaces": "envs.base",
    "Transition": "envs.base",
    "NetworkEnv": "envs.external.as_gymnasium",
    "NetworkParallelEnv": "envs.external.as_pettingzoo",
    "FiniteModel": "finite_model",
    "Mobility": "envs.wireless.mobility",
    "InputError": "errors",
    "solve": "evaluation.solver",
    "resume": "job",
    "run": "job",
    "Policy": "policies.base",
    "LocalPolicy": "policies.tabular",
    "Result": "results.result",
    "Named": "settings",
    "DenseTable": "tables.dense",
    "Listener": "trainer",
    "train": "trainer",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchmemq' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchmemq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
