# What all problems on logs have.
candidates: 6
positions: true
position_noise_m: 0.0
train_share: 1.0
