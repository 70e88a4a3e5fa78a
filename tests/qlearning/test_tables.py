import copy
import itertools

import numpy as np
import pytest
import torch
from helpers import column
from hypothesis import given
from hypothesis import strategies as st

from torchmemq.core.compute.batch import Batch
from torchmemq.core.kernels.dispatch import backend
from torchmemq.core.storage.packing import pack, unpack
from torchmemq.qlearning.leaders.exact.table import ActionCodes, JointTable, least_joint_action
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.ptt import EstimatedPTT
from torchmemq.qlearning.tables.sparse import StateIndex

CPU = torch.device("cpu")


def filled_ptt(common, agents=2, states=6):
    """Random transitions, none from the last state, and each agent's P̂ from plain counting."""
    random = np.random.default_rng(0)
    state, action = random.integers(0, states - 1, (60, agents)), random.integers(0, 2, (60, agents))
    next_state = (state + action * 2 + random.integers(0, 2, state.shape)) % states
    ptt = EstimatedPTT(Batch(), agents, states, common=common)
    for part in np.split(np.arange(60), 3):
        own = [torch.tensor(array[part])[None] for array in (state, action, next_state)]
        ptt.record(own[0], own[1], own[2].float(), own[2])
    counts = np.zeros((agents, 2, states, states))
    for agent in range(agents):
        np.add.at(counts[agent], (action[:, agent], state[:, agent], next_state[:, agent]), 1)
    counts = counts.sum(0, keepdims=True).repeat(agents, 0) if common else counts
    counts += np.eye(states) * (counts.sum(-1, keepdims=True) == 0)
    return ptt, counts / counts.sum(-1, keepdims=True)


@pytest.mark.parametrize("common", [True, False])
def test_the_cousin_sampler_follows_the_matrix_power(each_backend, common):
    ptt, matrices = filled_ptt(common)
    hops, draws = torch.tensor([[2, 5]]), 20_000
    for state, action in itertools.product(range(6), range(2)):
        start = torch.full((1, draws, 2), state)
        end = ptt.walk(start, torch.full_like(start, action), hops, ptt.generator(0), step=state)
        for agent, order in enumerate(hops[0].tolist()):
            power = np.linalg.matrix_power(matrices[agent, action], order)
            assert (end[0, :, agent].bincount(minlength=6) / draws).tolist() == pytest.approx(power[state], abs=0.015)
            assert ptt.dense(2, order)[0 if common else agent, action].numpy() == pytest.approx(power, abs=1e-6)


@pytest.mark.parametrize("common", [True, False])
def test_expected_backups_and_mean_costs_follow_the_counts(each_backend, common):
    ptt, matrices = filled_ptt(common)
    values, pairs = torch.arange(12.0).view(1, 6, 2) ** 2, ptt.seen()
    expected = ptt.expect(values, torch.tensor([[1, 3]]))
    for agent, order in enumerate([1, 3]):
        own = pairs.state[0, :, agent] >= 0
        at = pairs.action[0, own, agent], pairs.state[0, own, agent]
        wanted = np.linalg.matrix_power(matrices[agent], order) @ values[0, :, agent].numpy()
        assert expected[0, own, agent].numpy() == pytest.approx(wanted[at], rel=1e-5)
        assert pairs.cost[0, own, agent].numpy() == pytest.approx((matrices[agent] @ np.arange(6))[at], abs=1e-5)


@given(
    st.lists(
        st.lists(st.tuples(*[st.sampled_from([0, 1, 102_009])] * 6), min_size=1, max_size=30), min_size=1, max_size=5
    )
)
def test_joint_states_beyond_int64_are_numbered_as_a_dict_would(batches):
    for name in ("fused", "torch"):
        index, numbers = StateIndex(1, 6, 102_010, CPU, mark=torch.int32), {}
        with backend(name):
            for batch in batches:
                found = index.find(torch.tensor([batch]), torch.ones(1, len(batch), dtype=torch.bool), "mark", 0)
                assert found[0].tolist() == [numbers.get(state, -1) for state in batch]
                inserted = index.insert(torch.tensor([batch]))[0].tolist()
                assert inserted == [numbers.setdefault(state, len(numbers)) for state in batch]
            assert index.joint_states(0, torch.arange(len(numbers))).tolist() == [list(state) for state in numbers]


@given(st.integers(0, 10**6), st.integers(1, 27))
def test_the_least_joint_action_is_that_of_brute_force(seed, stored_count):
    generator = torch.Generator().manual_seed(seed)
    local = torch.rand(3, 3, generator=generator)
    local[:, 1:][torch.rand(3, 2, generator=generator) < 0.3] = torch.inf
    stored = torch.randperm(27, generator=generator)[:stored_count]
    stored_value = 1 + 3 * torch.rand(stored_count, generator=generator)
    table = {
        action: sum(float(local[i, a]) for i, a in enumerate(action))
        for action in itertools.product(range(3), repeat=3)
    }
    table |= {(c % 3, c // 3 % 3, c // 9): v for c, v in zip(stored.tolist(), stored_value.tolist(), strict=True)}
    value, action = least_joint_action(local[None], stored[None], stored_value[None], ActionCodes(3, 3, CPU))
    assert float(value) == pytest.approx(min(table.values()))
    assert tuple(action[0].tolist()) == min(table, key=table.get)


def test_a_joint_entry_starts_at_the_local_sum_and_counts_only_once_trusted(each_backend):
    table, everywhere = JointTable(1, 2, 5, 2, min_visits=2, device=CPU), torch.tensor([[True]])
    state, action, absent = torch.tensor([[[3, 4]]]), torch.tensor([[[1, 0]]]), torch.tensor([[10.0]])
    readings = []
    for start in (10.0, 77.0):
        table.update(state, action, torch.tensor([[start]]), torch.tensor([[2.0]]), everywhere, torch.tensor([0.5]))
        readings.append(float(table.read(state, action, absent, everywhere)))
    assert readings == [10, 4]
    assert float(table.read(state, 1 - action, absent, everywhere)) == 10
    assert [part.tolist() for part in table.export(0)] == [[[3, 4]], [[1, 0]], [4]]


def test_termination_is_worth_nothing_to_a_cousin(each_backend):
    ptt = EstimatedPTT(Batch(), 1, 2)
    ptt.record(column(0, 1), column(0, 0), column(1.0, 1.0), column(1, -1))
    assert ptt.expect(column(5.0, 7.0), torch.tensor([[2]])).flatten().tolist() == [0, 0]
    assert ptt.walk(column(0), column(0), torch.tensor([[3]]), ptt.generator(0), 0).item() == -1


def test_a_table_that_kernels_have_used_can_still_be_copied_and_saved(tmp_path):
    table, state = DenseTable(torch.ones(1, 1, 1, 2, dtype=torch.bool), agents=1), column(0)
    table.least(state)
    twin = copy.deepcopy(table)
    twin.values[..., 1] = -1
    assert (table.least(state)[1].item(), twin.least(state)[1].item()) == (0, 1)
    torch.save(twin.values, tmp_path / "q.pt")
    assert torch.load(tmp_path / "q.pt", weights_only=True).flatten().tolist() == [0, -1]


def test_packing_shrinks_mostly_untouched_tables_without_loss():
    table = torch.arange(6.0)[:, None, None].repeat(1, 50_000, 4)
    table[:, ::100] = torch.rand(6, 500, 4, generator=torch.Generator().manual_seed(0))
    packed = pack({"q": table})
    assert sum(part.nbytes for part in packed.values()) < table.nbytes / 20
    assert torch.equal(unpack(packed)["q"], table)
