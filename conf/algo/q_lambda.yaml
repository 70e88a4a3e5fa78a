name: q_lambda
# null takes the tuned value.
trace_decay: null
cut_traces: null
