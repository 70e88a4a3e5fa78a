"""The optimum when users share the cells, or a bracket around it.

With K users, a cell costs K·ln K in all, which is convex. Without a handover cost each tick is then an assignment of
users to the first, second, … places of the cells. With one, give each cell and tick a price p:

    optimum ≥ Σ users (least cost of its path at these prices) + Σ cells and ticks min over K of (K·ln K − p·K)

That holds for any prices. Subgradient steps raise it, and the paths that they give start the search for a feasible plan.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.handover.costs import prices, sharing_cost
from torchmemq.handover.drives import Drives, at_slot, total_cost
from torchmemq.handover.kernels import LOAD

PRICE_STEPS, FIRST_STEP, PLAN_EVERY, PLAN_ROUNDS = 100, 0.5, 50, 4
MAX_ASSIGNED = 10**7
"""Users times places in one tick. Beyond it, there is a bracket even without a handover cost."""


class Bracket(NamedTuple):
    slot: Tensor
    """A feasible plan."""
    bound: Tensor
    """``[drive]``, in the order of their numbers: no plan costs less in all."""
    exact: bool


def _by_drive(drive: Tensor, values: Tensor) -> Tensor:
    return drive.bincount(values.double())


def assignment(drives: Drives, cost: Tensor, price: Tensor) -> Tensor:
    """The best slots, tick by tick."""
    from scipy.optimize import linear_sum_assignment

    assert drives.tick is not None
    crowd, slot = drives.crowd, torch.empty(len(drives), dtype=torch.long)
    for steps in crowd.order.split(drives.tick.unique(return_counts=True)[1].tolist()):
        posts, which = crowd.post[steps].unique(return_inverse=True)
        link = torch.full((len(steps), len(posts)), torch.inf).double().scatter(1, which, cost[steps].double())
        places = crowd.within_reach[posts]
        post = torch.arange(len(posts)).repeat_interleave(places)
        rank = torch.arange(len(post)) - (places.cumsum(0) - places)[post]
        taken = post[linear_sum_assignment((link[:, post] + price[rank + 1]).numpy())[1]]
        slot[steps] = (which == taken[:, None]).byte().argmax(1)
    return slot


def bracket(drives: Drives, cost: Tensor, handover_cost: float) -> Bracket:
    """``cost`` is that of a user who is alone."""
    assert drives.tick is not None
    crowd, before, drive = drives.crowd, drives.signs.before, drives.drive.unique(return_inverse=True)[1]
    loads = torch.arange(int(crowd.within_reach.max()) + 1)
    sharing = sharing_cost(loads)
    price, users = prices(sharing), int(drives.tick.unique(return_counts=True)[1].max())
    if not handover_cost and users**2 * cost.shape[1] <= MAX_ASSIGNED:
        slot = assignment(drives, cost, price)
        return Bracket(slot, _by_drive(drive, total_cost(drives, cost, 0, slot)), True)

    ends = drives.signs.user.bincount().cumsum(0)
    drive_of_post = torch.zeros_like(crowd.within_reach).index_put((crowd.post,), drive[:, None])

    def improved(slot: Tensor) -> tuple[Tensor, Tensor]:
        LOAD.plan_in_turn(ends, before, crowd.post, cost, price, handover_cost, slot, PLAN_ROUNDS)
        return slot, _by_drive(drive, total_cost(drives, cost, handover_cost, slot))

    plan, planned = improved(cost.argmin(1))
    expected = at_slot(crowd.post, plan).bincount(minlength=len(drive_of_post)).double()
    bound = torch.full_like(planned, -torch.inf)
    last_users_price, next_users_price = price[expected.long()], price[(expected.long() + 1).clamp(max=len(price) - 1)]
    post_price = (last_users_price + next_users_price) / 2 * (expected > 0)
    for step in range(1, PRICE_STEPS + 1):
        slot, least = LOAD.plan_alone(ends, before, cost + post_price[crowd.post], handover_cost)
        offered = torch.searchsorted(price[1:], post_price).minimum(crowd.within_reach)
        cells = _by_drive(drive_of_post, offered * (sharing[offered] - post_price))
        bound = bound.maximum(_by_drive(drive[ends - 1], least) + cells)
        taken = at_slot(crowd.post, slot).bincount(minlength=len(post_price))
        post_price = (post_price + FIRST_STEP / step**0.5 * (taken - offered) / (1 + expected)).clamp(min=0)
        if step % PLAN_EVERY == 0:
            slot, total = improved(slot)
            plan, planned = torch.where((total < planned)[drive], slot, plan), planned.minimum(total)
    return Bracket(plan, bound, False)
