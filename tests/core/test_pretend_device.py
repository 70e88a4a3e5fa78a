"""The pretend device notices what a real one would."""

import pytest
import torch
from pretend_device import DEVICE, DeviceFault, PretendDevice


@pytest.mark.parametrize(
    "fault",
    [
        lambda there: there + torch.ones(3),
        lambda there: torch.cat([torch.ones(3), there[1:].clone()]),
        lambda there: torch.ones(3)[there.long()],
        lambda there: torch.ones(()).add_(there.sum()),
        lambda there: there.index_put((there.long(),), torch.ones(3)),
        lambda there: there.flip(0).numpy(),
        lambda there: there.double(),
        lambda there: there.long().bincount(there.long()),
        lambda there: torch.ones(3, dtype=torch.float64).to(there.device),
    ],
)
def test_it_refuses_a_mix_of_devices_numpy_and_float64(fault):
    fault(torch.ones(3))
    with PretendDevice(), pytest.raises(DeviceFault):
        fault(torch.ones(3, device=DEVICE))


@pytest.mark.parametrize(
    ("call", "waits", "copies"),
    [
        (lambda there: (there * torch.tensor(2.0)).sort().values[there.long()], 0, 0),
        (lambda there: bool(there.any()), 1, 0),
        (lambda there: there[there > 0].unique(), 2, 0),
        (lambda there: there.repeat_interleave(there.long()), 1, 0),
        (lambda there: there.repeat_interleave(there.long(), output_size=3), 0, 0),
        (lambda there: there.cpu().double().numpy(), 1, 1),
        (lambda there: there.new_tensor([1, 2]), 0, 1),
        (lambda there: there[torch.tensor([0])], 0, 1),
        (lambda there: torch.zeros(3).copy_(there), 1, 1),
    ],
)
def test_it_counts_waits_and_copies(call, waits, copies):
    with PretendDevice() as device:
        call(torch.ones(3, device=DEVICE))
    assert (len(device.waits), len(device.copies)) == (waits, copies)
