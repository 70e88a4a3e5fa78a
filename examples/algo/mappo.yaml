# Tuned on co-channel 6x4. A discount of null is 0, or 0.8 with handover.
name: deep_rivals:Mappo
view: own
width: 128
first_scale: 1.0
rate: 0.003
discount: null
steps_per_batch: 30
minibatch: 250
reuse: 8
reward: own
entropy: 0.01
