# Ours: planning on a mixture of models, which are weighted by cross-validation.
defaults:
  - default
  - _self_

weighting: evidence
