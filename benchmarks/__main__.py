"""Runs the benchmarks that are named, or all of them."""

import importlib
import sys

NAMES = (
    "q_learning",
    "one_agent",
    "module",
    "planner_cost",
    "cousin_speed",
    "training",
    "leader",
    "network",
    "solver",
    "transmitters",
    "in_torchrl",
    "handover",
    "sinr",
    "load",
    "commands",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"{unknown.pop()}: there is no such benchmark. Choose from {', '.join(NAMES)}.")
    for name in sys.argv[1:] or NAMES:
        importlib.import_module(f"benchmarks.{name}").main()
