"""The oracle and the measures. Learners never import this package; only the yardstick ``exact`` does."""
