"""Writes a simulated log of stores that order one product. An order arrives after two days, and a lost sale costs 9.

python examples/inventory_log.py orders.csv
"""

import csv
import sys

import numpy as np

MOST_STOCK, LARGEST_ORDER, MEAN_DEMAND, STORES, DAYS = 20, 8, 4, 100, 100


def write_log(path: str) -> None:
    """The stores order up to 9 items, which is too few. On one day in five, a manager orders at random."""
    random = np.random.default_rng(0)
    with open(path, "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["store", "day", "stock", "coming", "order", "cost"])
        for store in range(STORES):
            stock, coming = 6, 4
            for day in range(DAYS):
                by_rule = min(max(9 - stock - coming, 0), LARGEST_ORDER)
                order = int(random.integers(LARGEST_ORDER + 1)) if random.random() < 0.2 else by_rule
                left = stock - int(random.poisson(MEAN_DEMAND))
                table.writerow([f"S{store}", day, stock, coming, order, max(left, -9 * left)])
                stock, coming = min(max(left, 0) + coming, MOST_STOCK), order


if __name__ == "__main__":
    write_log(sys.argv[1])
