# Earlier drives through the same place. The grids of `drives` take their place if one of their settings is changed.
defaults:
  - drives
  - _self_

passes: 8
