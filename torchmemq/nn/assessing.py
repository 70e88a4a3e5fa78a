"""Works out an ``Assessment``: fits a policy to a log and to each fold of it, and checks them on what they have not seen."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core import progress
from torchmemq.core.settings.errors import InputError
from torchmemq.nn.assessment import Assessment, Change, PolicyMaps
from torchmemq.nn.learning import Learning
from torchmemq.nn.spaces import Space
from torchmemq.nn.transitions import CheckedLog, Transitions
from torchmemq.qlearning.evaluation import off_policy
from torchmemq.qlearning.evaluation.off_policy import Array, Episodes, Fold
from torchmemq.qlearning.memq.caution import Gains, Support, support_of
from torchmemq.qlearning.memq.mixture import MixturePlanner, Model

FOLDS = 5
LEAST_EPISODES, STRETCHES = 10, 20
"""A log with fewer episodes is cut into so many stretches."""


def episodes_of(log: CheckedLog) -> tuple[Episodes, bool]:
    """Number the log's units, and say whether they are its episodes. These are given, or end where the states do not follow."""
    state, _, _, next_state = samples = log.samples
    if len(state) < STRETCHES:
        raise InputError(
            f"transitions has {len(state)} samples. Give at least {STRETCHES}, so that some can be held out."
        )
    is_first = np.append(True, state[1:] != next_state[:-1] if log.episode is None else np.diff(log.episode) != 0)
    if is_first.sum() >= LEAST_EPISODES:
        return Episodes(*samples, is_first.cumsum() - 1, is_first / is_first.sum()), True
    stretch = np.arange(len(state)) * STRETCHES // len(state)
    return Episodes(*samples, stretch, np.full(len(state), 1 / len(state))), False


class _Fitted(NamedTuple):
    learning: Learning
    action: Tensor
    """``[state]``: the greedy policy."""
    model: Model
    choices: Tensor
    """``[state, action]``: the logger's."""
    support: Support


def _fitted(like: Learning, log: CheckedLog, is_used: Array) -> _Fitted:
    """Fit a new agent to some of the samples. The paper's ensemble has no model, so a planner on the counts lends it one."""
    part = log._replace(samples=Transitions._make(column[is_used] for column in log.samples))
    learning = planning = like.anew(like.recipe)
    learning.fit_log(part)
    if not isinstance(learning.memq, MixturePlanner):
        planning = like.anew(
            like.recipe._replace(settings={"weighting": "evidence", "orders": []}, models=[], weighting=None)
        )
        planning.fit_log(part._replace(caution=0.0))
    assert isinstance(planning.memq, MixturePlanner)

    valid = learning.action_mask[0, 0]
    every_state = torch.arange(len(valid), device=valid.device)
    action = learning.greedy_costs(every_state).masked_fill(~valid, torch.inf).argmin(-1)
    logged = torch.from_numpy(np.union1d(log.samples.state, log.samples.next_state)).to(valid.device)
    (model,) = planning.memq.models(also=torch.isin(every_state, logged))
    habits = learning.logger.habits(0, valid, model.samples.visits())
    q = learning.greedy_costs(model.mixture.scope.states)
    return _Fitted(learning, action, model, habits.choices, support_of(model.mixture, model.samples, q, habits))


def _fold(fitted: _Fitted, log: Episodes, is_held_out: Array, gamma: float) -> Fold:
    mixture, action = fitted.model.mixture, fitted.action[:, None]
    is_supported = torch.zeros_like(fitted.choices).index_put((mixture.scope.states,), fitted.support.is_supported)
    if (rule := fitted.learning.logger.rule) is not None:
        is_supported |= fitted.choices & (rule.T >= 0).to(action.device)
    flags = is_supported.gather(1, action), ~fitted.choices.gather(1, action)
    has_support, leaves_logger = (flag[:, 0].cpu().numpy() for flag in flags)
    chain = off_policy.chain_of(mixture, fitted.action, log.starting_in(is_held_out), gamma, has_support)
    return Fold(is_held_out, chain, has_support, leaves_logger)


def _usual_actions(whole: _Fitted, counts: Array) -> Array:
    """Return the commonest of the logger's choices in each state."""
    return np.asarray(((1 + counts) * whole.choices.cpu().numpy()).argmax(1))


def _changes(whole: _Fitted, chain: off_policy.Chain, counts: Array, spaces: tuple[Space, Space]) -> list[Change]:
    """List the logged states in which the policy leaves the logger's usual action, from the one that gains most in all."""
    usual, (buffer, samples, mixture, blend) = _usual_actions(whole, counts), whole.model
    changed = np.flatnonzero((chain.action != usual) & counts.any(1))
    if not len(changed):
        return []
    states, gamma, device = mixture.scope.states, whole.learning.recipe.gamma, whole.learning.device
    is_usual = torch.from_numpy(usual).to(device)[states, None] == torch.arange(counts.shape[1], device=device)
    value = torch.from_numpy(chain.value).float().to(device)[states]
    gains = Gains(blend, mixture, samples, buffer.valid, whole.support, gamma)
    at = mixture.scope.place.cpu().numpy()[changed], chain.action[changed]
    gain, error = (part.cpu().numpy()[at] for part in gains.with_errors(whole.action[states], value, is_usual))
    observations, actions = spaces
    return [
        Change(
            observation=observations.element(state),
            logged_action=actions.element(int(usual[state])),
            action=actions.element(int(chain.action[state])),
            logged_samples=int(counts[state, usual[state]]),
            samples=int(counts[state, chain.action[state]]),
            gain=float(gain[n]),
            standard_error=float(error[n]),
        )
        for n in np.argsort(-gain * chain.occupancy[changed], kind="stable")
        for state in [int(changed[n])]
    ]


def assessed(like: Learning, checked: CheckedLog, spaces: tuple[Space, Space], as_agent: Any) -> Assessment:
    """Assess what ``fit`` makes of a log, with the settings and masks of a learning. ``as_agent`` makes a module of one."""
    (log, has_episodes), gamma = episodes_of(checked), like.recipe.gamma
    units, (states, actions) = int(log.unit[-1]) + 1, like.action_mask.shape[2:]
    fold_of_sample = (np.random.default_rng(like.seed % 2**63).permutation(units) % FOLDS)[log.unit]
    folds = []
    for number in progress.steps(range(FOLDS), "fold"):
        is_held_out = fold_of_sample == number
        folds.append(_fold(_fitted(like, checked, ~is_held_out), log, is_held_out, gamma))
    whole = _fitted(like, checked, np.ones(len(log.state), bool))
    chain = off_policy.chain_of(whole.model.mixture, whole.action, log, gamma)

    of_logger, loggers_errors = off_policy.value_of_logger(log, states, gamma)
    estimate = off_policy.value_of_policy(log, folds, gamma)
    # The policy of the whole log is not one of the folds'. Its own model says how far apart they may be.
    policies = (torch.from_numpy(fold.chain.action).to(like.device) for fold in folds)
    values = [off_policy.chain_of(whole.model.mixture, action, log, gamma).value for action in policies]
    lead = (np.array(values) - chain.value)[:, log.state] @ log.start
    gain = of_logger - estimate.value
    noise = np.hypot(off_policy.half_width(loggers_errors - estimate.errors), 2 * lead.std(ddof=1))
    low = gain - noise - estimate.may_cost_more + min(0, lead.mean())
    high = gain + noise + estimate.may_cost_less + max(0, lead.mean())

    counts = np.zeros((states, actions), int)
    np.add.at(counts, (log.state, log.action), 1)
    usual = _usual_actions(whole, counts)
    labels = checked.labels or (*(f"part {n}" for n in range(len(like.recipe.parts))), "action")
    return Assessment(
        agent=as_agent(whole.learning),
        logger_value=-of_logger,
        policy_value=-estimate.value,
        gain=gain,
        interval=(float(low), float(high)),
        coverage=float(chain.occupancy @ (log.visits(chain.action) > 0) / chain.occupancy.sum()),
        changes=_changes(whole, chain, counts, spaces),
        samples=len(log.state),
        episodes=units if has_episodes else None,
        logged_states=int(counts.any(1).sum()),
        strayed_share=float((log.action != usual[log.state]).mean()),
        maps=PolicyMaps(spaces, labels, counts.sum(1), usual, chain.action),
    )
