"""MEMQ as a torch module, for a user's own loop."""
