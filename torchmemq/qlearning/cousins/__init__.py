"""Cousins: models of the real environment, and what they are fitted with."""
