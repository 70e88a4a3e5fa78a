"""The network once more, in plain Python and NumPy, from the formulas alone."""

import itertools
import math

import numpy as np


def tail(x):
    return math.erfc(x / math.sqrt(2)) / 2


def joint_cost(env, stations, metres, action):
    total = 0.0
    for i, (point, station) in enumerate(zip(metres, action, strict=True)):
        distance = math.dist(point, stations[station][:2])
        if distance > stations[station][2]:
            return math.inf
        heard = [j for j in range(len(action)) if j != i and (env.coupling == "aggregate" or action[j] == station)]
        interference = sum(10 ** (-1 - 2.5 * math.log10(max(1, math.dist(point, metres[j])))) for j in heard)
        snr = 100 / (max(1, distance) ** 2 * (1e-6 + interference))
        threshold = (len(action) - 1) * 10 ** (env.threshold_db / 10)
        total += (100 / math.log2(1 + snr) + tail(math.sqrt(snr)) + tail((threshold - interference) / 1e-3)) / 3
    return total


class JointMdp:
    """Value iteration for two TXs on a 3 × 3 grid: ``q[joint position, serving stations, joint action]``."""

    def __init__(self, config, handover_cost=0.0):
        points = list(itertools.product(range(3), repeat=2))
        walk = np.zeros((9, 9))
        for (x, y), (right, up) in itertools.product(points, [(0, 1), (1, 0), (0, -1), (-1, 0), (0, 0)]):
            reached = (x + right, y + up)
            walk[points.index((x, y)), points.index(reached if reached in points else (x, y))] += 0.2
        actions = np.array(list(itertools.product(range(len(config.env.stations)), repeat=2)))
        joint = np.array(list(itertools.product(points, repeat=2))) * 10
        cost = np.array([[joint_cost(config.env, config.env.stations, metres, a) for a in actions] for metres in joint])
        cost = cost[:, None] + handover_cost * (actions[:, None] != actions).sum(-1)
        self.q = np.zeros_like(cost)
        for _ in range(600):
            self.q = cost + config.gamma * (np.kron(walk, walk) @ self.q.min(-1))[:, None]
