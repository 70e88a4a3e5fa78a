# @package _global_
# Users on a lattice share the access points between them. A run has 2,000 real steps.
defaults:
  - override /estimator: reported

env:
  name: grid
  rows: 6
  columns: 6
  least_chance: 0.2
  layout_seed: null
  neighbours: false
trainer:
  steps: 500
  streams: 4
evaluation:
  episodes: 4
  count: 4
