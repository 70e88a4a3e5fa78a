# Tuned on co-channel 6x4.
name: deep_rivals:Qmix
view: own
width: 64
first_scale: 0.01
rate: 0.001
discount: 0.0
steps_per_batch: 10
minibatch: 250
reuse: 8
explore_end: 0.1
buffer: 5000
