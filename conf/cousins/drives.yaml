# Coarse cousins for drive tests.
defaults:
  - none
  - _self_

grids_m: [160, 110, 80, 55, 40, 28, 20]
shrink: 200.0
