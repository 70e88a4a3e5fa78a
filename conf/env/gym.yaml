# @package _global_
# A Gymnasium environment. Add its arguments as +env.kwargs.NAME=VALUE.
env:
  name: gym
  id: ???
  kwargs: {}
  episode_steps: 1000
  seed_every: 250
  mask_form: auto
  bins: null
  exact_integers: true
trainer:
  steps: 4000
  streams: 32
evaluation:
  count: 10
