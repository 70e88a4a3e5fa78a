"""What a link costs. Powers are in mW and distances in metres.

With interference I, SNR = P / (d²·(σ² + I)), and with Q the Gaussian tail the cost is the weighted sum of

    efficiency P / log₂(1 + SNR),   reliability Q(k·√SNR),   fairness Q((I_thr − I) / σ).
"""

import math

from torch import Tensor

from torchmemq.qlearning.envs.wireless.settings import RadioSettings

_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)


def threshold_mw(settings: RadioSettings) -> float:
    """I_thr, which by default also makes a state coordinated. Like the bins, it rises with the number of other TXs."""
    return (settings.nt - 1) * 10 ** (settings.threshold_db / 10)


def snr(distance_m: Tensor, interference_mw: Tensor, settings: RadioSettings) -> Tensor:
    return settings.power_mw / (distance_m * distance_m * (interference_mw + settings.sigma**2))


def paper_cost(distance_m: Tensor, interference_mw: Tensor, settings: RadioSettings) -> Tensor:
    """Return the cost of links of these lengths under this interference. The arguments broadcast."""
    efficiency, reliability, fairness = settings.cost_weights
    ratio = snr(distance_m, interference_mw, settings)
    return (
        (efficiency * settings.power_mw * _LOG_2) / ratio.log1p()
        + (reliability / 2) * _erfc(ratio.sqrt() * (settings.modulation_k / _ROOT_2))
        + (fairness / 2) * _erfc((threshold_mw(settings) - interference_mw) / (settings.sigma * _ROOT_2))
    )


def _erfc(x: Tensor) -> Tensor:
    # Past 8 it is below 1e-28, and results that underflow take a path many times slower.
    return x.clamp(max=8.0).erfc()
