# @package _global_
defaults:
  - climbing
  - _self_

env:
  payoffs: [[10, 0, -100], [0, 2, 0], [-100, 0, 10]]
