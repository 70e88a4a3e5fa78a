"""A custom cost: the time to send a packet. The oracle uses it too.

python train.py --config-dir examples env=delay algo=factored_memq
"""

from typing import Any

from torch import Tensor

PACKET_BITS_PER_HZ = 20.0


def delay(distance_m: Tensor, interference_mw: Tensor, settings: Any) -> Tensor:
    """The arguments broadcast against each other; ``settings`` are those under ``env``."""
    snr = settings.power_mw / (distance_m**2 * (settings.sigma**2 + interference_mw))
    return PACKET_BITS_PER_HZ / (1 + snr).log2()
