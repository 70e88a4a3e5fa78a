# What all networks have.
coupling: aggregate
handover_cost: 0.0
mobility: walk
candidates: null
threshold_db: -45.0
alert_db: null
assumed_exponent: null
arss_bins: 10
ranging_noise_m: 2.0
path_loss_exponent: 2.5
power_mw: 100.0
sigma: 0.001
modulation_k: 1.0
cost: paper
cost_weights: [0.3333333333333333, 0.3333333333333333, 0.3333333333333333]
