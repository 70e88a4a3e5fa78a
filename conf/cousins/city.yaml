# Coarse cousins for simulated cities, whose logs are dense.
defaults:
  - none
  - _self_

grids_m: [40, 25, 16, 10, 6, 4]
shrink: 30.0
