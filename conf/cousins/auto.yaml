# After a pilot, each agent takes the candidates with the least coverage coefficients.
defaults:
  - powers
  - _self_

orders: [2]
choose_from: [2, 3, 4, 5, 6]
