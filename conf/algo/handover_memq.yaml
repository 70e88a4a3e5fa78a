name: handover_memq
cell_pairs: true
# null takes the value that suits the problem.
trace: null
sweeps: null
anchor: null
tune_shrink: null
