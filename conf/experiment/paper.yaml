# @package _global_
# The paper's literal parameters.
defaults:
  - override /cousins: paper
  - override /leader: exact

env:
  step_m: 1.0
estimator:
  particles: 128
trainer:
  steps: 5000
  streams: 1
learning:
  gamma: ${gamma}
  rate: 1.0
  rate_clock: steps
  rate_scale: 1000.0
  rate_power: 1.0
  explore_start: 1.0
  explore_decay: 0.99
  explore_end: 0.01
  initial_value: 0.0
  min_visits: 1
presets:
  merge: false
  psaq_budget: 3000
  beta_over_alpha: 0.1
