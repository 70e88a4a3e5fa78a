# @package _global_
defaults:
  - cochannel
  - _self_

env:
  cost: delay_cost:delay
