# @package _global_
# One channel for each station, so that coordination pays. A run has 50,000 real steps.
defaults:
  - wireless@env
  - _self_

env:
  coupling: cochannel
trainer:
  streams: 50
  animation: true
