# wandb sweep examples/wandb_sweep.yaml, and then wandb agent with the id that it prints.
program: train.py
method: bayes
run_cap: 20
metric:
  name: regret
  goal: minimize
parameters:
  learning.rate:
    distribution: uniform
    min: 0.1
    max: 1.0
  learning.explore_end:
    values: [null, 0.1, 0.5]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - algo=iq
  - env=cochannel
  - ${args_no_hyphens}
