"""The reference that the learners of Algorithm 1 are held against. It shares no code with them."""

import itertools
from collections import Counter, defaultdict

import numpy as np


class PlainLoop:
    """Algorithm 1 for one run in dicts and floats, with a constant rate and one cousin for each agent."""

    def __init__(self, mask, agents, gamma, rate, tau, min_visits):
        self.mask, self.agents, self.gamma, self.rate, self.tau, self.min_visits = (
            mask,
            agents,
            gamma,
            rate,
            tau,
            min_visits,
        )
        self.real, self.cousin, self.ensemble = ([defaultdict(float) for _ in range(agents)] for _ in range(3))
        self.joint, self.visits, self.costs = {}, Counter(), defaultdict(list)

    def valid(self, state):
        return [action for action, allowed in enumerate(self.mask[state]) if allowed]

    def least(self, table, state):
        return min(table[state, action] for action in self.valid(state))

    def local_sum(self, states, actions):
        return sum(self.ensemble[i][pair] for i, pair in enumerate(zip(states, actions, strict=True)))

    def joint_least(self, estimate, states):
        values = {actions: self.local_sum(states, actions) for actions in itertools.product(*map(self.valid, states))}
        trusted = {
            key[1]: q for key, q in self.joint.items() if key[0] == estimate and self.visits[key] >= self.min_visits
        }
        return min((values | trusted).values())

    def move(self, table, key, target):
        table[key] += self.rate * (target - table[key])

    def step(self, streams, cousin_samples, keep):
        moves = []
        for states, estimate, was, actions, costs, next_states, next_estimate, now in streams:
            ahead = self.joint_least(next_estimate, next_states)
            if was:
                apart = sum(self.least(self.ensemble[i], state) for i, state in enumerate(next_states))
                self.joint.setdefault((estimate, actions), self.local_sum(states, actions))
                moves.append((self.joint, (estimate, actions), sum(costs) + self.gamma * (ahead if now else apart)))
            for i, pair in enumerate(zip(states, actions, strict=True)):
                self.costs[pair].append(costs[i])
                if now and not was:
                    moves += [
                        (table[i], pair, costs[i] + self.gamma / self.agents * ahead)
                        for table in (self.real, self.cousin)
                    ]
                else:
                    moves.append((self.real[i], pair, costs[i] + self.gamma * self.least(self.real[i], next_states[i])))
        for table, key, target in moves:
            self.move(table, key, target)
            self.visits[key] += table is self.joint
        moves = [
            (
                self.cousin[i],
                (state, action),
                np.mean(self.costs[state, action]) + self.gamma * self.least(self.cousin[i], end),
            )
            for sample in cousin_samples
            for i, (state, action, end) in enumerate(zip(*sample, strict=True))
        ]
        for move in moves:
            self.move(*move)
        for real, cousin, ensemble in zip(self.real, self.cousin, self.ensemble, strict=True):
            distance = np.sqrt(np.mean([(cousin[pair] - real[pair]) ** 2 for pair in self.costs]))
            weight = (1 / self.tau) / (1 / self.tau + 1 / (self.tau + distance))
            for pair in self.costs:
                ensemble[pair] = keep * ensemble[pair] + (1 - keep) * (
                    weight * real[pair] + (1 - weight) * cousin[pair]
                )
