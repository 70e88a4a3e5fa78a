"""Policies that are fitted to a log, and the answers that the log gives about them."""
