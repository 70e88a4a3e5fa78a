"""The running sums of ``tables.cost_terms``, which live on the CPU whatever the device."""

from torchmemq.core.kernels.fused.jit import Array, kernel
from torchmemq.core.kernels.threads import dealt


@dealt(0, 1, 2, 3, 4, 5, work=lambda *own: 20 * own[3].size)
@kernel
def accumulate(by_entry: Array, products: Array, entry: Array, feature: Array, cost: Array, weight: Array) -> None:
    for run in range(len(entry)):
        for sample in range(entry.shape[1]):
            sums, share, own = by_entry[run, entry[run, sample]], float(weight[run, sample]), feature[run, sample]
            sums[-2] += share * cost[run, sample]
            sums[-1] += share
            for first in own:
                if first >= 0:
                    sums[first] += share
                    products[run, first, -2] += share * cost[run, sample]
                    products[run, first, -1] += share
                    for second in own:
                        if second >= 0:
                            products[run, first, second] += share
