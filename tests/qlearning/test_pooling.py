import pytest
import torch

from torchmemq import compose, train
from torchmemq.core.compute.batch import Batch
from torchmemq.qlearning.memq.pooling import pooled_expectation
from torchmemq.qlearning.tables.ptt import EstimatedPTT


def gaps(seed, effect, states=300):
    """For each state, the difference between two actions' next values: as counted, and as pooled."""
    generator, ptt = torch.Generator().manual_seed(seed), EstimatedPTT(Batch(), 1, 300)
    state, action, noise = (torch.randint(high, (1, 100 * states, 1), generator=generator) for high in (states, 2, 10))
    ptt.record(state, action, torch.zeros(state.shape), noise + effect(state) * action)
    values, hops = 200 + torch.arange(300.0)[None, :, None], torch.tensor([[1]])
    by_state = (ptt.seen().state * 2 + ptt.seen().action).flatten().argsort()
    backups = ptt.expect(values, hops), pooled_expectation(ptt, values, hops)
    return [backup.flatten()[by_state].view(states, 2).diff()[:, 0] for backup in backups]


@pytest.mark.parametrize("states", [3, 30, 300])
def test_chance_is_never_taken_for_an_effect(states):
    for seed in range(20):
        own, pooled = gaps(seed, lambda state: 0, states)
        assert own.abs().max() > 0.02
        assert pooled.abs().max() < 1e-4


def test_a_weak_effect_in_every_state_is_kept():
    own, pooled = gaps(0, lambda state: 1)
    assert torch.equal(own, pooled)


def test_an_effect_in_a_few_states_is_kept_there_and_lets_no_noise_in_elsewhere():
    own, pooled = gaps(0, lambda state: 8 * (state < 2))
    assert torch.equal(own[:2], pooled[:2])
    assert pooled[2:].abs().max() < 1e-4


def test_memq_needs_pooling_to_learn_the_papers_network_with_values():
    light = "algo=memq runs=2 trainer.steps=300 learning.gamma=0.95 evaluation.count=1 evaluation.aqd_states=2"
    pooled, own = (
        train(compose(*light.split(), f"cousins.pool_actions={pool}")).metrics["ape"]["mean"] for pool in (True, False)
    )
    assert pooled < 0.01 < 0.05 < own
