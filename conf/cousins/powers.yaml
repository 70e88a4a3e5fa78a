# The paper's cousins and weights, with our backups. One cousin for each agent, of order 2, 3, 5, 2, ...
# A flat list such as [2, 3] gives every agent those cousins.
defaults:
  - default
  - _self_

weighting: distance
orders: [[2], [3], [5]]
models: []
