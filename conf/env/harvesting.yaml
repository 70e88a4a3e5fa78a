# @package _global_
# A TX with a queue, a battery that harvests energy, and a fading channel. A run has 8,000 real steps.
env:
  name: harvesting
  queue: 16
  battery: 10
  channel: 6
  arrival: 0.45
  burst: 0.15
  harvest: 0.5
  leak: 0.15
  fading: 0.2
  gain: 1.0
  episode_steps: 100
trainer:
  steps: 400
  streams: 20
