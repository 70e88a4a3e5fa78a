name: a3
# null is tuned on the training drives.
margin_db: null
trigger_steps: null
filter_weight: null
