"""The estimators, by which the leader comes to know the joint state. ``estimator=`` picks one."""
