"""The estimator that the settings ask for, with the settings that it reads and the memory that it needs."""

from torchmemq.core.settings.config import Config, EstimatorSettings, MessageSettings
from torchmemq.core.settings.parts import made
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.view import AnyEnvironment, view_of
from torchmemq.qlearning.estimation import scout
from torchmemq.qlearning.estimation.base import Estimator
from torchmemq.qlearning.estimation.bayesian import Bayesian, sensing_of
from torchmemq.qlearning.estimation.lossy import Links
from torchmemq.qlearning.estimation.reported import Reported
from torchmemq.runs.interfaces import Part

REPORTED = EstimatorSettings(name="reported")


def make_estimator(settings: EstimatorSettings, env: AnyEnvironment) -> Estimator:
    """Make the estimator for links that lose nothing. Merged estimates then hold just the states of their senders."""
    if ":" in settings.name:
        return made("estimator.name", settings.name, Estimator, view_of(env), **settings.kwargs)
    if settings.name == "reported":
        return Reported()
    sensing_of(view_of(env))
    return Reported() if settings.merge else Bayesian(settings, env)


def estimator_over_links(settings: EstimatorSettings, messages: MessageSettings, env: AnyEnvironment) -> Estimator:
    """Make the estimator, behind links that lose and delay messages if the settings ask for that."""
    source = make_estimator(settings, env)
    if not (messages.loss or messages.delay):
        return source
    fills_gaps = settings.merge and _has_beliefs(settings, messages)
    return Links(messages, source, env, Bayesian(settings, env) if fills_gaps else None)


def _has_beliefs(settings: EstimatorSettings, messages: MessageSettings) -> bool:
    return settings.name == "bayes" and bool(messages.loss or not settings.merge)


def estimator_part(settings: EstimatorSettings, messages: MessageSettings) -> Part:
    if ":" in settings.name:
        return Part("Estimator", settings.name, "yours", "")
    if not _has_beliefs(settings, messages):
        return Part("Estimator", "reported", "not the paper's", "Each agent reports its state. No belief is computed.")
    if settings.merge:
        return Part("Estimator", "merged", "ours", "Each TX reports its state, and beliefs fill in for lost reports.")
    description = "Each TX tracks the others by a particle filter, and the leader takes the surest belief."
    return Part("Estimator", "most_confident", "the paper's", description)


def estimator_settings_read(settings: EstimatorSettings, messages: MessageSettings) -> tuple[str, ...]:
    if _has_beliefs(settings, messages):
        return ("estimator.",)
    return "estimator.name", "estimator.kwargs", "estimator.merge"


def estimator_bytes(settings: EstimatorSettings, config: Config, spaces: Spaces) -> int:
    """Estimate the memory of one run's particle filters, in training and in scoring."""
    if not _has_beliefs(settings, config.messages):
        return 0
    streams = config.trainer.streams
    beliefs = (2 * streams + config.evaluation.states) * spaces.agents**2
    steps_kept = 2 * scout.STEPS + min(settings.restart_steps, scout.LONGEST_PERIOD)
    return beliefs * (4 * settings.particles + 64) + steps_kept * streams * spaces.agents * 64
