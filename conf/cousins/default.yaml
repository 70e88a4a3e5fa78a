# One cousin for each agent, of order 2, 3, 5, 2, ... A flat list such as [2, 3] gives every agent those cousins.
orders: [[2], [3], [5]]
models: []
choose_from: null
pilot_share: 0.1
backup: expected
updates: 0.5
replay: 0.5
pool_actions: true
common_buffer: true
weighting: distance
tau: 1.0
tau_scale: auto
ensemble_scale: auto
refresh_samples: 128
grids_m: []
shrink: 3.0
passes: 0
