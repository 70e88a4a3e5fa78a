defaults:
  - powers
  - _self_

orders: [2, 3, 5]
