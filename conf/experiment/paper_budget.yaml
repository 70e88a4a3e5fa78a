# @package _global_
# The paper's grid and number of samples, with the smooth cousin and each algorithm's own tuned learning settings.
env:
  step_m: 1.0
estimator:
  particles: 128
trainer:
  steps: 5000
  streams: 1
learning:
  tuned_for: paper_budget
cousins:
  refresh_samples: 1
