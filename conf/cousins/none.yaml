defaults:
  - default
  - _self_

orders: []
