"""Evaluators, which score a policy against an oracle. Learners never import this package."""
