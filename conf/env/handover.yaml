# @package _global_
defaults:
  - cochannel
  - _self_

env:
  handover_cost: 1.0
