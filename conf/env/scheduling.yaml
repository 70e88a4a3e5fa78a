# @package _global_
# Two queues on fading channels share one radio. A run has 8,000 real steps.
env:
  name: scheduling
  queue: 8
  channel: 4
  arrivals: [0.3, 0.2]
  fading: 0.15
  gain: 1.0
  retune: 0.6
  episode_steps: 100
trainer:
  steps: 400
  streams: 20
