# The default of env=logs. It is `passes`; but `drives` under load, or if a setting of the grids is changed.
defaults:
  - drives
  - _self_

passes: null
