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
  train_minutes: null
  step_s: null
  hotspots: 0
  hotspot_share: 0.5
gamma: 0.999
runs: 1
trainer:
  steps: 2
