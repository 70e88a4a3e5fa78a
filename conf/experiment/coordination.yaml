# @package _global_
# Two TXs on three co-channel stations: small enough for the paper's exact joint table to fill.
defaults:
  - override /cousins: powers
  - override /env: cochannel
  - override /leader: exact

env:
  nt: 2
  size_m: 40.0
  stations: [[0, 0, 60], [40, 10, 60], [20, 40, 60]]
trainer:
  streams: 256
presets:
  merge: false
learning:
  tuned_for: coordination
