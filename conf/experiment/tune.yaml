# @package _global_
# The same grid for every algorithm, on a seed that no reported figure uses:
#   python train.py experiment=tune algo=iq,hysteretic,psaq,scq,central_memq,mixed_memq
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
      learning.rate: 1.0,0.1,0.01,0.001
      learning.rate_power: 0.5,1.0
      learning.explore_end: 0.1,1.0
