# The paper's: the leader takes the belief of the most confident TX as the joint state.
defaults:
  - bayes
  - _self_

merge: false
