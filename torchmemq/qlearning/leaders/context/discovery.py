"""Finds the conflicts: for each agent and action, the other agents' actions that make its outcome worse.

A list of conflicts splits the agent's steps into those in which any is taken, and the rest. Its *evidence* is the
log-likelihood ratio of that split for the bad outcomes, summed over the channels. Forward selection adds a conflict while
it adds more evidence than its price, which grows with the logarithm of the number of candidates.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import xlogy

from torchmemq.qlearning.cousins.base import PRICE
from torchmemq.qlearning.envs.joint import others_with_the_same_action
from torchmemq.qlearning.leaders.context.conflicts import Graph
from torchmemq.qlearning.leaders.context.outcomes import Array, History, Outcomes, outcomes_of, values_of

SCREENED = 16
"""So many candidates of each agent and action are looked at closely, beside those that were listed before."""
EXTRA_PRICE = 2.0
"""In nats, on top of the logarithm of the number of candidates. About one list in fifty then gets a false conflict."""
STEPS_AT_ONCE = 2048
Lists = Mapping[int, Collection[int]]
"""For some pairs, the pairs that are listed as their causes."""


def lists_of(graph: Graph | None) -> dict[int, set[int]]:
    lists = defaultdict(set)
    for victim, cause in zip(graph.victim.tolist(), graph.cause.tolist(), strict=True) if graph else ():
        lists[victim].add(cause)
    return lists


class _Steps(NamedTuple):
    """The steps in which one agent took one action, and whose outcome could have been another."""

    number: Array
    sums: Array
    """``[2·3, step]``: for each channel whether the step can tell, whether it was bad, and the chance of that."""

    def evidence(self, in_hit: Array) -> Array:
        """Return the evidence of splits whose hit steps have the sums ``in_hit[2·3, split]``. Only harm counts."""
        (tells, bad, expected), (all_tell, all_bad, _) = (part.reshape(3, 2, -1) for part in (in_hit, self.sums.sum(1)))
        seen = np.stack([bad, tells - bad, all_bad - bad, all_tell - all_bad - tells + bad]).round()
        by_chance = np.stack([expected, tells - expected, all_bad - expected, all_tell - all_bad - tells + expected])
        return np.asarray((xlogy(seen, seen / by_chance.clip(min=1e-6)).sum(0) * (bad > expected)).sum(0))


def _steps_by_pair(history: History, outcomes: Outcomes, actions: int) -> Iterator[tuple[int, _Steps]]:
    tells = outcomes.chance_of_bad > 0
    for agent in range(history.state.shape[1]):
        sums = np.concatenate(
            [part[:, :, agent] for part in (tells, outcomes.is_bad, outcomes.chance_of_bad)], dtype=float
        )
        action = np.where(sums[:2].any(0), history.action[:, agent], -1)
        for taken in range(actions):
            if len(number := np.flatnonzero(action == taken)):
                yield agent * actions + taken, _Steps(number, sums[:, number])


def _taken(history: History, actions: int) -> Array:
    """Flag ``[pair, step]`` where the pair was taken."""
    is_taken = (history.action.T[:, None] == np.arange(actions)[:, None]) & (history.state.T >= 0)[:, None]
    return np.asarray(is_taken.reshape(-1, len(history.state)))


def _associations(residual: Array, is_used: Array, features: Array) -> torch.Tensor:
    """Return z-scores ``[pair, feature]`` of ``residual[step, agent]`` against ``features[feature, step]``.

    A pair has the steps ``is_used[pair, step]``. This is the only work that grows with the square of the agents.
    """
    actions, feature = len(is_used) // residual.shape[1], torch.from_numpy(features)
    products = torch.zeros(len(is_used), len(features))
    total, squares, moments = torch.zeros(len(is_used)), torch.zeros(len(is_used)), torch.zeros(2, len(features))
    for first in range(0, len(residual), STEPS_AT_ONCE):
        steps = slice(first, first + STEPS_AT_ONCE)
        own = torch.from_numpy(residual[steps].T.repeat(actions, 0) * is_used[:, steps]).float()
        other = feature[:, steps].float()
        products.addmm_(own, other.T)
        total, squares = total + own.sum(1), squares + own.square().sum(1)
        moments += torch.stack([other.sum(1), other.square().sum(1)]) / len(residual)
    spread = (moments[1] - moments[0].square()).clamp(min=1 / len(residual))
    return products.addr_(total, moments[0], alpha=-1) / torch.outer(squares + 1e-6, spread).sqrt_()


def _is_disturbed(is_taken: Array, known: Lists, actions: int) -> Array:
    """Flag ``[step, agent]`` where a ``known`` conflict of the agent's action was taken."""
    is_disturbed = np.zeros((len(is_taken) // actions, is_taken.shape[1]), bool)
    for victim, causes in known.items():
        is_disturbed[victim // actions] |= is_taken[victim] & is_taken[list(causes)].any(0)
    return is_disturbed.T


def _screened(outcomes: Outcomes, is_taken: Array, known: Lists) -> Array:
    """Return the likeliest further causes ``[pair, SCREENED]``, from the steps in which no ``known`` one is taken."""
    agents = outcomes.is_bad.shape[2]
    actions = len(is_taken) // agents
    is_clear = is_taken & ~_is_disturbed(is_taken, known, actions).T.repeat(actions, 0)
    scores = torch.zeros(len(is_taken), len(is_taken))
    for is_bad, chance in zip(outcomes.is_bad, outcomes.chance_of_bad, strict=True):
        if chance.any():
            by_pair = is_clear.reshape(agents, -1, len(chance))
            residual = (is_bad - chance).T[:, None] * by_pair
            tells = (chance > 0).T[:, None] & by_pair
            mean = residual.sum(-1, keepdims=True) / tells.sum(-1, keepdims=True, dtype=np.float32).clip(min=1)
            scores += _associations((residual - mean * tells).sum(1).T, is_clear, is_taken).clamp_(min=0).square_()
    return scores.topk(SCREENED).indices.numpy()


def _selected(steps: _Steps, hits: Array, price: Array, is_listed: Array) -> tuple[Array, float]:
    """Add and drop candidates while that pays. ``hits[candidate, step]`` flags where each is taken.

    Return the flags of the list, and its evidence less its prices.
    """
    is_listed = is_listed.copy()
    for _ in range(4 * len(hits)):
        count = hits[is_listed].sum(0)
        in_hit = steps.sums @ (count > 0)
        is_changed = hits & (count == is_listed[:, None])
        sign = np.where(is_listed, -1, 1)
        evidence = steps.evidence(np.column_stack([in_hit, in_hit[:, None] + sign * (steps.sums @ is_changed.T)]))
        gain = evidence[1:] - evidence[0] - sign * price
        if gain.max() <= 1e-9:
            break
        is_listed[gain.argmax()] ^= True
    return is_listed, float(evidence[0] - price[is_listed].clip(min=0).sum())


def _strengths(excess: Array, hits: Array) -> list[float]:
    """Return the mean ``excess[step]`` where each conflict alone is taken, above that where none is."""
    count = hits.sum(0)
    undisturbed = excess[count == 0].mean() if (count == 0).any() else 0.0
    alone = [hit & (count == 1) if (hit & (count == 1)).any() else hit for hit in hits]
    return [float(excess[hit].mean() - undisturbed) if hit.any() else 0.0 for hit in alone]


class Found(NamedTuple):
    graph: Graph
    evidence: float
    """Less the prices."""
    of_same_action: float
    """The evidence for the others' same action, less what chance would give it."""


def find_conflicts(
    history: History, actions: int, gamma: float, before: Lists, of_twins: Lists, neighbours: Array | None
) -> Found:
    """Go on from the lists that there were ``before``.

    A conflict ``of_twins`` stays unless the steps speak against it. ``neighbours[agent, other]`` flags who may disturb whom.
    """
    is_taken = _taken(history, actions)
    outcomes = outcomes_of(history, gamma, _is_disturbed(is_taken, before, actions), within_context=False)
    agents, of_pair = history.state.shape[1], np.arange(len(is_taken)) // actions
    may_disturb = ~np.eye(agents, dtype=bool) if neighbours is None else neighbours
    is_small = may_disturb.sum(1).max() * actions <= 4 * SCREENED
    screened = None if is_small else _screened(outcomes, is_taken, before)
    same_action = others_with_the_same_action(*map(torch.from_numpy, history[:2])).numpy()

    lists, evidence, of_same_action = {pair: list(causes) for pair, causes in of_twins.items()}, {}, 0.0
    strengths, by_pair = {}, dict(_steps_by_pair(history, outcomes, actions))

    def select(pair: int, candidates: Collection[int], start: Collection[int], mutual: Collection[int]) -> None:
        agent, steps = pair // actions, by_pair[pair]
        causes = np.array(sorted(cause for cause in {*candidates, *start} if may_disturb[agent, cause // actions]), int)
        if len(causes):
            price = np.full(len(causes), math.log(may_disturb[agent].sum() * actions) + EXTRA_PRICE)
            price[[cause in mutual for cause in causes]] = EXTRA_PRICE
            price[[cause in of_twins.get(pair, ()) for cause in causes]] = -PRICE
            hits = is_taken[causes][:, steps.number]
            is_listed, evidence[pair] = _selected(steps, hits, price, np.array([cause in start for cause in causes]))
            lists[pair] = causes[is_listed].tolist()
            strengths[pair] = _strengths(outcomes.excess[:, steps.number, agent].sum(0), hits[is_listed])

    for pair, steps in by_pair.items():
        candidates = np.flatnonzero(may_disturb[pair // actions, of_pair]) if screened is None else screened[pair]
        select(pair, candidates.tolist(), {*before.get(pair, ()), *of_twins.get(pair, ())}, ())
        is_hit = same_action[steps.number, pair // actions] > np.arange(2)[:, None]
        if is_hit.any() and not is_hit.all():
            of_same_action += float(steps.evidence(steps.sums @ is_hit.T).max()) - 1
    # Interference is mostly mutual. So the reverse of a conflict is no candidate among many, and costs less.
    reverse = defaultdict(set)
    for victim, cause in ((victim, cause) for victim, causes in lists.items() for cause in causes):
        reverse[cause].add(victim)
    for pair in (pair for pair in by_pair if reverse[pair] - set(lists.get(pair, ()))):
        select(pair, reverse[pair], lists.get(pair, ()), reverse[pair])

    rows = [
        (victim, cause, strength)
        for victim, causes in sorted(lists.items())
        for cause, strength in zip(causes, strengths.get(victim, [0.0] * len(causes)), strict=True)
    ]
    victims, causes, strength = torch.tensor(rows, dtype=torch.float64).view(-1, 3).T
    return Found(Graph(victims.long(), causes.long(), strength.float()), sum(evidence.values()), of_same_action)


def misfit_of(history: History, context: Array, actions: int, gamma: float) -> float:
    """Return how badly a ``context[step, agent]`` explains the outcomes, from 0 to 1.

    It is the share of what the context leaves open that one other agent's action or state would still explain.
    """
    outcomes, is_taken = outcomes_of(history, gamma, context, within_context=True), _taken(history, actions)
    agents = history.state.shape[1]
    value = values_of(history, np.arange(agents), gamma)[0]
    features = np.concatenate([is_taken, ((value - value.mean(0)) / (value.std(0) + 1e-30)).T], dtype=np.float32)
    owner = torch.cat([torch.arange(len(is_taken)) // actions, torch.arange(agents)])
    feature, shares = torch.from_numpy(features).T, [0.0]
    for is_bad, chance in zip(outcomes.is_bad, outcomes.chance_of_bad, strict=True):
        tells = torch.from_numpy((chance > 0).T.repeat(actions, 0) & is_taken).float()
        residual, steps = torch.from_numpy((is_bad - chance).T).repeat_interleave(actions, 0) * tells, tells.sum(1)
        spread = tells @ feature.square() - (tells @ feature).square() / steps.clamp(min=1)[:, None]
        explained = (residual @ feature).square() / (spread + 1) / (residual.square().sum(1, keepdim=True) + 1)
        best = explained.masked_fill_(owner[: len(is_taken), None] == owner, 0).amax(1)
        by_chance = 2 * (math.log(len(features)) + EXTRA_PRICE)
        shares.append(float((best * steps - by_chance).clamp(min=0).sum() / steps.sum().clamp(min=1)))
    return max(shares)
