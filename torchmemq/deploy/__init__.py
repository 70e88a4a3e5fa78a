"""Policies after training: loading, asking, scoring and exporting them."""
