# @package _global_
# Measurement logs: a file, a folder or a pattern. Without env.path, a small made-up log.
defaults:
  - shared/drives@env
  - shared/files@env
  - _self_
  - override /algo: handover_memq
  - override /cousins: logs

env:
  name: logs
  path: null
  test_path: null
  # Your network's A3 setting, which then becomes a yardstick.
  today:
    a3_offset_db: null
    hysteresis_db: null
    time_to_trigger_ms: null
    filter_coefficient: null
  split: folds
  held_out: 0.25
  # null takes the one with the most reports.
  frequency: null
  technology: null
  operator: null
  keep_apart: true
  reuse_m: 5000.0
  step_s: 0.5
  # null follows the log's pace.
  silence_s: null
  shortest_path_s: 20.0
  drive_s: null
  noise_dbm: -125.0
  rsrp_unit: dbm
gamma: 0.99
trainer:
  steps: 2
