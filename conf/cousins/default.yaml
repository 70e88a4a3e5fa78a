# null is left to the algorithm and the problem: `powers` on the paper's network, and `evidence` elsewhere.
weighting: null
orders: null
models: null
# Each twin is a dict of the settings of env that it has otherwise. A setting may be a range, as {low:2,high:8}.
twins: []
twin_samples: 100000
parts: null
choose_from: null
pilot_share: 0.1
backup: expected
updates: 0.5
replay: 0.5
pool_actions: true
common_buffer: true
tau: 1.0
tau_scale: auto
ensemble_scale: auto
refresh_samples: 128
grids_m: []
shrink: 3.0
passes: 0
