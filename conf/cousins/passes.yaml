# Earlier drives through the same place: so many of the nearest.
defaults:
  - none
  - _self_

passes: 16
