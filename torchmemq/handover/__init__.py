"""Handover learned from logs: logs → drives → rules → scoring → report → export."""
