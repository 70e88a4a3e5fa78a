# One sampled update of the cousin for each real step, no replay, and u = 1 - exp(-t/1000).
defaults:
  - powers
  - _self_

backup: sampled
updates: 1.0
replay: 0.0
pool_actions: false
ensemble_scale: 1000.0
refresh_samples: 1
