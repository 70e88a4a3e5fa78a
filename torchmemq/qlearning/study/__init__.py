"""The paper's whole study: its jobs, its claims and its figures."""
