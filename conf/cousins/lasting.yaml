# The paper's cousins, which keep their weight to the end. Sweep over cousins.orders with this.
defaults:
  - powers
  - _self_

orders: [2]
tau: 100.0
tau_scale: never
