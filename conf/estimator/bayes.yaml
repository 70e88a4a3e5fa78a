name: bayes
kwargs: {}
merge: true
particles: 64
restart_steps: 30
start: guess
guess_radius_m: 10.0
spread_db: running
