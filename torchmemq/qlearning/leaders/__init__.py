"""The leaders, which choose a joint action in coordinated states. ``leader=`` picks one."""
