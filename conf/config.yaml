defaults:
  - _self_
  - network: 3x2
  - cousins: default
  - estimator: bayes
  - algo: mixed_memq
  - env: wireless
  - leader: null
  - experiment: null
  - override hydra/job_logging: none

gamma: 0.95
seed: 0
runs: 4
device: cpu
# The measure that a sweeper such as Optuna improves; null is regret.
objective: null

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
  joint_table: null
  joint_table_kwargs: {}
  min_visits: null
  gamma: null
  ties: null
  tuned_for: null

messages:
  loss: 0.0
  delay: 0

trainer:
  steps: 1000
  streams: 256
  backend: fused
  memory_gb: 2.0
  threads: null
  checkpoint_seconds: 60.0
  progress: true
  report: true
  animation: false
  all_measures: false

evaluation:
  count: 20
  spacing: powers
  states: 2048
  aqd_states: 256
  episodes: 16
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
  help:
    template: |
      torchmemq: multi-agent tabular Q-learning with digital cousins (MEMQ).

      Give settings as NAME=VALUE, to `python train.py` or to `torchmemq train`:

        algo=mixed_memq env.nt=6                        the paper's algorithm with six transmitters
        experiment=paper network=6x4                    the paper's literal parameters
        experiment=paper_budget network=6x4             its budget, with our cousins and tuning
        algo=mixed_memq env=cochannel network=6x4       our cousins and leader, on a network where a leader pays
        cousins=evidence leader=none                    choose the parts: cousins, leader and estimator
        algo=max_sinr env=cochannel network=6x4         the strongest rule without learning
        algo=mixed_memq env=access network=6x1          queues that share a channel
        algo=mixed_memq env=grid                        users who disturb only their neighbours
        algo=memq env=harvesting                        one TX that learns from few samples
        env=logs env.path=FOLDER                        learn handover from drive tests
        env=cellular                                    the same in a simulated city
        env=cellular env.coupling=load                  the same with users who share the cells
        algo=factored_memq env=sites env.path=FILE.csv  your own base stations
        algo=memq env=gym env.id=FrozenLake-v1          a Gymnasium environment
        -m algo=iq,mixed_memq seed=0,1                  a sweep; add hydra/launcher=joblib for all cores
        resume=FOLDER                                   go on with a run; add trainer.steps=N to extend it

      Groups, chosen as GROUP=OPTION:

      $APP_CONFIG_GROUPS
      Common settings: env.nt, env.nb, gamma, seed, runs, device, trainer.steps, trainer.streams, wandb.mode.
      --cfg job prints every setting, and docs/settings.md explains them. --config-dir FOLDER adds your own groups.
      Results go to a new folder under outputs/. `torchmemq --help` lists the other commands.
