# Ours: cousins that look wider in space, on squares of these sides. The sides do not divide each other, so edges differ.
defaults:
  - none
  - _self_

grids_m: [50, 35, 25, 18, 12, 8, 5, 3]
