# @package _global_
defaults:
  - pettingzoo
  - _self_

env:
  id: robots:Robots
  kwargs: {robots: 2}
  coordinated: robots:near
  interchangeable: true
  episode_steps: 60
trainer:
  steps: 1000
  streams: 20
evaluation:
  episodes: 100
  count: 4
