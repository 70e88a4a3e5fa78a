defaults:
  - _self_
  - network: 3x2
  - algo: mixed_memq
  - cousins: default
  - estimator: bayes
  - env: wireless
  - experiment: null
  - override hydra/job_logging: none

gamma: 0.95
seed: 0
runs: 4
device: cpu

# null takes the algorithm's tuned value; see docs/settings.md.
learning:
  rate: null
  rate_clock: null
  rate_scale: null
  rate_power: null
  exploration: null
  explore_start: null
  explore_end: null
  explore_decay: null
  initial_value: null
  min_visits: null

trainer:
  steps: 1000
  streams: 256
  backend: fused
  memory_gb: 2.0
  threads: null
  progress: true
  report: true
  animation: false

evaluation:
  count: 20
  states: 2048
  aqd_states: 256
  rollouts: 16

wandb:
  mode: auto
  project: torchmemq
  entity: null
  group: null
  tags: []

hydra:
  job:
    name: train
    chdir: false
  # config.json records the settings, and is never overwritten.
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
  job_logging:
    handlers:
      console: {class: logging.StreamHandler, stream: "ext://sys.stderr"}
    root: {level: WARNING, handlers: [console]}
  callbacks:
    outcome:
      _target_: torchmemq.cli.training.SweepOutcome
