# @package _global_
defaults:
  - pettingzoo
  - _self_

env:
  id: shared_queues:SharedQueues
  kwargs: {txs: 6, channels: 1}
  coordinated: shared_queues:two_have_packets
  episode_steps: 200
trainer:
  steps: 1000
  streams: 20
evaluation:
  episodes: 64
  count: 4
