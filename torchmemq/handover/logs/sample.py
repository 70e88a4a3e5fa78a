"""A small made-up log, for when no file is given: cars on a grid of streets, with shadowing that is tied to place."""

import numpy as np

from torchmemq.handover.logs.reports import Reports

DRIVES, SECONDS, RATE_HZ = 24, 200, 2
BLOCK_M, BLOCKS, SPEED_M_S, SITES = 200.0, 3, 10.0, 10


def sample_reports() -> tuple[Reports, dict[str, int], list[str]]:
    """The reports, and the drives with their one clock, and the cells. The network in it hands over at 2 dB."""
    random, per_block = np.random.default_rng(0), round(BLOCK_M / SPEED_M_S * RATE_HZ)
    sites = random.uniform(0, BLOCK_M * BLOCKS, (SITES, 2))
    waves, phases = random.normal(0, 1 / 35, (SITES, 24, 2)), random.uniform(0, 2 * np.pi, (SITES, 24))
    ways, steps, parts = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]), SECONDS * RATE_HZ, []
    for drive in range(DRIVES):
        corners, way = [random.integers(0, BLOCKS + 1, 2)], ways[0] * 0
        while len(corners) * per_block <= steps:
            onward = [to for to in ways if (to != -way).any() and all(0 <= at <= BLOCKS for at in corners[-1] + to)]
            way = onward[random.integers(len(onward))]
            corners.append(corners[-1] + way)
        along = np.arange(steps) / per_block
        place = (
            np.stack([np.interp(along, np.arange(len(corners)), axis) for axis in np.array(corners).T], -1) * BLOCK_M
        )
        shadow = 7 * np.cos(np.einsum("tx,cwx->tcw", place, waves) + phases).sum(-1) / np.sqrt(12)
        distance = np.hypot(np.linalg.norm(place[:, None] - sites, axis=-1), 25)
        rsrp = -15 - 33 * np.log10(distance) + shadow + random.normal(0, 2, shadow.shape)
        serving = [int(rsrp[0].argmax())]
        for now in rsrp[1:]:
            serving.append(int(now.argmax()) if now.max() > now[serving[-1]] + 2 else serving[-1])
        step, cell = np.indices(rsrp.shape, np.int32).reshape(2, -1)
        user, serves = np.full_like(cell, drive), np.array(serving)[step] == cell
        parts.append(
            Reports(step / RATE_HZ, user, user * 0, cell, rsrp.ravel().astype(np.float32), serves, place[step])
        )
    return Reports.joined(parts), {f"drive {drive}": 0 for drive in range(DRIVES)}, list(map(str, range(SITES)))
