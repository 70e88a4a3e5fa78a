# @package _global_
# The climbing game, with the settings under which hysteretic learners were shown to solve it.
defaults:
  - override /estimator: reported

env:
  name: game
  payoffs: [[11, -30, 0], [-30, 7, 6], [0, 0, 5]]
gamma: 0.0
runs: 100
trainer:
  steps: 3000
  streams: 1
learning:
  rate: 0.1
  rate_power: 0.0
  exploration: boltzmann
  explore_start: 5000.0
  explore_decay: 0.99
  explore_end: 0.0
  initial_value: 0.0
