"""Planning on sparse models, and the forests' passes: against dense arithmetic, and each kernel against its torch form."""

import copy

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmemq import Batch, Samples
from torchmemq.core.kernels.dispatch import backend
from torchmemq.qlearning.cousins.trees import TREES, Forest
from torchmemq.qlearning.memq.planning import backed_up, blended, planned
from torchmemq.qlearning.tables import ptt
from torchmemq.qlearning.tables.sparse_model import SparseModel, offsets_of

STATES, ACTIONS = 7, 3
PAIRS = STATES * ACTIONS
ONE_SAMPLE = Samples(*torch.tensor([[0], [0], [0], [1]]), torch.tensor([0.5]), torch.zeros(1), STATES, ACTIONS)


def random_model(generator):
    """With up to nine moves for a pair, some to the same state. Also its matrix ``[pair, state]``."""
    lengths = torch.randint(10, (PAIRS,), generator=generator)
    pair = torch.repeat_interleave(lengths)
    next_state = torch.randint(STATES, pair.shape, generator=generator)
    chance = torch.rand(pair.shape, generator=generator) / lengths[pair]
    model = SparseModel(
        offsets_of(lengths), next_state.int(), chance, torch.rand(PAIRS, generator=generator), (STATES, ACTIONS)
    )
    return model, torch.zeros(PAIRS, STATES).index_put((pair, next_state), chance, accumulate=True)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_plan_is_the_fixed_point_of_the_dense_blend_on_both_backends(seed):
    generator = torch.Generator().manual_seed(seed)
    models, matrices = zip(*(random_model(generator) for _ in range(2)), strict=True)
    shares = torch.rand(2, PAIRS, 1, generator=generator).expand(-1, -1, 2) / 2
    unknown = 1 - shares[..., 0].sum(0)
    matrix = (shares[..., :1] * torch.stack(matrices)).sum(0) + unknown[:, None] / STATES
    cost = (shares[..., 0] * torch.stack([model.cost for model in models])).sum(0) + unknown * 0.5
    expected = torch.zeros(STATES, ACTIONS)
    for _ in range(100):
        expected = (cost + 0.8 * matrix @ expected.amin(-1)).view(STATES, ACTIONS)

    found = []
    for name in ("fused", "torch"):
        with backend(name):
            model = blended(models, list(shares), ONE_SAMPLE, torch.arange(STATES), torch.ones(STATES, ACTIONS) > 0)
            assert torch.allclose(backed_up(model, expected.amin(-1), 0.8), expected, atol=1e-5)
            found.append(planned(model, 0.8, torch.zeros(STATES, ACTIONS)))
    assert torch.allclose(found[0], expected, atol=2e-3)
    assert found[0].equal(found[1])


def test_a_forest_finds_the_rule_behind_its_labels_and_is_the_same_on_both_backends():
    x = torch.randint(6, (800, 3), generator=torch.Generator().manual_seed(0))
    label, fold = (x[:, 0] > 2).long() + (x[:, 2] > 3), torch.arange(800) % TREES
    found = []
    for name in ("fused", "torch"):
        with backend(name):
            forest = Forest(x, label, torch.ones(800), fold, 3)
            found.append(torch.stack([forest.chances(x), forest.held_out(x, fold)]))
    assert found[0].equal(found[1])
    assert found[0][:, torch.arange(800), label].min() > 0.9


def test_samples_that_wait_are_counted_as_if_at_once_whatever_becomes_of_their_tensors(monkeypatch):
    monkeypatch.setattr(ptt, "MOST_WAITING", 40)
    monkeypatch.setattr(ptt, "COUNTED_AT_ONCE", 7)
    late, prompt = (ptt.EstimatedPTT(Batch(), 2, STATES) for _ in range(2))
    generator, step = torch.Generator().manual_seed(0), torch.zeros(4, 1, 3, 2, dtype=torch.long)
    for _ in range(30):
        state, action, cost, next_state = step.random_(STATES, generator=generator)
        for model in (late, prompt):
            model.record(state, action, cost.float(), next_state)
        prompt.counts()
        assert late._samples_waiting <= 40
    assert late._samples_waiting
    assert copy.deepcopy(late)._samples_waiting == late._samples_waiting == 0
    assert int(late.transitions(0)[3].sum()) == 30 * 6
    assert all(map(torch.equal, late.transitions(0), prompt.transitions(0)))
