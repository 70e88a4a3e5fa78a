"""The paper's job: tabular Q-learning by agents that act in an environment."""
