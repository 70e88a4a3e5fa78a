# @package _global_
# A HandoverLab card or scenario file. Change its values as +env.scenario.radio.place_share=0.5.
defaults:
  - shared/drives@env
  - _self_
  - override /algo: handover_memq
  - override /cousins: city

env:
  name: cellular
  card: urban-macro-tr37885-4ghz
  scenario: {}
  train_minutes: 6.0
  cost: rate
  handover_cost: 100.0
  ping_pong_s: 1.0
gamma: 0.999
runs: 1
trainer:
  steps: 2
