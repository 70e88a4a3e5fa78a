# Ours: the leader takes each TX's state from that TX. Beliefs are computed only if messages can be lost.
defaults:
  - bayes
  - _self_

merge: true
