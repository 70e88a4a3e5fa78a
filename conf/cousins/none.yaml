defaults:
  - powers
  - _self_

orders: []
