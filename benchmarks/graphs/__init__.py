"""Teams whose agents disturb only their neighbours."""
