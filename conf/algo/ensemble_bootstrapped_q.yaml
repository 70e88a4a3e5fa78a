name: ensemble_bootstrapped_q
# null takes the tuned value.
tables: null
