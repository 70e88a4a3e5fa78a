# @package _global_
# Measurement logs: a file, a folder or a pattern. Without env.path, a small made-up log.
defaults:
  - shared/drives@env
  - shared/files@env
  - _self_
  - override /algo: handover_memq
  - override /cousins: drives

env:
  name: logs
  path: null
  test_path: null
  held_out: 0.25
  frequency: null
  step_s: 0.5
  silence_s: 1.0
  shortest_path_s: 20.0
  noise_dbm: -125.0
  rsrp_unit: dbm
gamma: 0.99
trainer:
  steps: 4
