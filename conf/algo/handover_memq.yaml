name: handover_memq
cell_pairs: true
# null takes the value that suits the problem.
trace: null
sweeps: null
anchor: null
tune_shrink: null
# For env.coupling=load.
load_weight: 0.65
margin_share: 0.9
leaders: true
