# @package _global_
# Stations from a file; without env.path, a made-up sample. null is worked out from the files, and printed.
defaults:
  - shared/radio@env
  - shared/files@env
  - _self_

env:
  name: sites
  nt: 6
  coupling: cochannel
  candidates: 4
  outage_cost: 10.0
  path: null
  step_m: null
  radius_m: null
  margin_m: null
  trace: null
  trace_step_s: null
  trace_together: false
  held_out: 0.2
  centre: null
  within_m: null
  where: null
trainer:
  streams: 50
  animation: true
evaluation:
  count: 10
  states: 1024
