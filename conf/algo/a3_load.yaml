name: a3_load
# null is tuned on the training drives.
margin_db: null
trigger_steps: null
filter_weight: null
load_weight: null
leaders: null
