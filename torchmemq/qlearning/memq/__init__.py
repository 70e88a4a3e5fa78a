"""MEMQ's parts: the paper's update rules, cousins and schedules, and ours. Algorithm 1 is in ``algos/mixed_memq``."""
