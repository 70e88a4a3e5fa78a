# What all problems on logs have.
candidates: 6
positions: true
position_noise_m: 0.0
train_share: 1.0
coupling: none
load_delay: 0
# null takes the value that suits the problem and its coupling.
cost: null
handover_cost: null
ping_pong_s: null
