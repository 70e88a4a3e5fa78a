"""Greedy policies: what is scored, stored and taken away."""
