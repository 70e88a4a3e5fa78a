"""Algorithms. A module that exports ``LEARNER`` can be chosen by its name; the others are parts that they share."""
