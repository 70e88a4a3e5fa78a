# @package _global_
# A discrete PettingZoo parallel environment: env.id=module:function makes it.
defaults:
  - gym
  - _self_
  - override /estimator: reported

env:
  name: pettingzoo
  coordinated: null
  context: null
  contexts: 3
  interchangeable: false
  neighbours: null
