"""The measures of a policy on a network, with or without handover."""

from torch import Tensor

from torchmemq.qlearning.envs.wireless.costs import snr
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.evaluation.rollouts import orders_that_arrive
from torchmemq.qlearning.evaluation.states import Sample
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.measures import Kind, Measure, missing


def policy_errors(differing: Tensor, agents: int) -> dict[str, Measure]:
    """Return APE and its kin. ``differing[run, state]`` counts the agents that differ from the closest optimal joint action."""
    return {
        "ape": Measure((differing > 0).double().mean(-1), "exact"),
        "agent_ape": Measure(differing.mean(-1) / agents, "exact"),
    }


def cost_measures(cost: Tensor, informed_cost: Tensor, least: Tensor, kind: Kind) -> dict[str, Measure]:
    """Return the measures of cost.

    ``cost`` is the policy's in the field, and ``informed_cost`` with a leader who knows the truth.
    """
    regret = Measure(cost / least - 1, kind)
    informed = Measure(informed_cost / least - 1, kind)
    return {"regret": regret, "online_regret": regret, "true_state_regret": informed, "cost": Measure(cost)}


def link_measures(scene: Scene, sample: Sample, policy: Policy, action: Tensor, changed: Tensor) -> dict[str, Measure]:
    """Return the measures of links. ``action`` and ``changed``, which marks handovers, are ``[run, state, agent]`` on the CPU."""
    observation = sample.observation
    assert observation.position is not None
    station, distance_m, interference_mw = scene.links(observation.position.cpu(), action)
    rate = ((1 + snr(distance_m, interference_mw, scene.settings)).log2() * (station >= 0)).flatten(1)
    coordinated = observation.coordinated.cpu().double()
    believed = observation if sample.estimate is None else observation._replace(state=sample.estimate)

    def when_coordinated(values: Tensor | None, otherwise: str) -> Measure:
        if values is None:
            return missing(otherwise)
        return Measure((values.cpu() * coordinated).sum(-1) / coordinated.sum(-1).clamp(min=1))

    hits = policy.joint_hits(believed)
    arriving = None if hits is None else orders_that_arrive(hits, sample.reached)
    outage = {"outage_share": Measure((station < 0).double().mean((1, 2)))} if scene.has_outage else {}
    return {
        "handover_rate": Measure(changed.double().mean((1, 2))),
        "rate_mean": Measure(rate.mean(-1)),
        "rate_p5": Measure(rate.kthvalue(max(1, round(0.05 * rate.shape[1])), dim=-1).values),
        **outage,
        "coordinated_share": Measure(coordinated.mean(-1)),
        "joint_hit_rate": when_coordinated(arriving, "the policy has no joint table"),
        "position_error": when_coordinated(sample.error_m, "no positions are estimated"),
    }
