"""What happens in coordinated states: the estimators, the leaders and their protocol."""
