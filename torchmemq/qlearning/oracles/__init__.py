"""Find the optimum. Learners never import this package; only the yardstick ``exact`` does."""
