"""Readers of users' sites, traces and MDPs."""
