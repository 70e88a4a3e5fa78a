# @package _global_
# Two TXs on three co-channel stations: small enough for the joint table to fill, so that Algorithm 1 is at work.
defaults:
  - override /env: cochannel

env:
  nt: 2
  size_m: 40.0
  stations: [[0, 0, 60], [40, 10, 60], [20, 40, 60]]
trainer:
  streams: 256
learning:
  tuned_for: coordination
