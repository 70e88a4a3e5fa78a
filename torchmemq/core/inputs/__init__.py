"""Readers of the files that users bring: sites, traces and MDPs."""
