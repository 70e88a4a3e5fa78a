"""Bridges to Gymnasium and PettingZoo, in both directions."""
