"""Environments. A module that exports ``ENVIRONMENT`` can be chosen by its name."""
