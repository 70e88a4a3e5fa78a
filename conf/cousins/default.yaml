# One cousin for each agent, of order 2, 3, 5, 2, ... A flat list such as [2, 3] gives every agent those cousins.
orders: [[2], [3], [5]]
backup: expected
updates: 0.25
replay: 0.25
common_buffer: true
weighting: distance
tau: 1.0
tau_scale: auto
ensemble_scale: auto
