# Left to the problem: `most_confident` on the paper's network and in its presets, and `merged` elsewhere.
name: bayes
kwargs: {}
merge: ${oc.select:presets.merge,null}
particles: 64
restart_steps: 30
start: guess
guess_radius_m: 10.0
spread_db: running
