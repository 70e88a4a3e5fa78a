"""Policies after training: loading, asking and exporting them."""
