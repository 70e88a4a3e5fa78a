# @package _global_
# Queues on fading links share channels. network=6x1 is six TXs on one channel. A run has 20,000 real steps.
defaults:
  - override /estimator: reported

env:
  name: access
  nt: ${network.nt}
  channels: ${network.nb}
  queue: 6
  load: 0.6
  delivery: [0.25, 0.7, 0.98]
  fading: 0.15
  energy_cost: 1.0
  drop_cost: 10.0
  episode_steps: 400
trainer:
  steps: 1000
  streams: 20
evaluation:
  episodes: 128
  count: 6
