# @package _global_
# 100 TXs and 25 stations, with the paper's radii and 6x4's density of stations.
defaults:
  - cochannel
  - _self_

env:
  nt: 100
  nb: 25
  size_m: 250.0
  radius_m: [33.333333333333336, 66.66666666666667]
  candidates: 5
evaluation:
  count: 10
  states: 512
