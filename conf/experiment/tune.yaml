# @package _global_
# The whole grid that every learner gets, on a seed that no reported figure uses. `torchmemq tune` searches the same grid
# one setting at a time, starting from the first value of each.
defaults:
  - override /network: 4x3
  - override /hydra/launcher: joblib

seed: 1000
trainer:
  report: false
  checkpoint_seconds: null
evaluation:
  count: 1
wandb:
  mode: disabled

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      learning.gamma: 0.95,0.5,0.0
      learning.rate: 1.0,0.1,0.01,0.001,0.0001
      learning.rate_power: 1.0,0.5,0.0
      learning.explore_end: 0.5,1.0,0.1,0.0
