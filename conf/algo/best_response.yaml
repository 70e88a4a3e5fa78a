name: best_response
# null is tuned on the training drives.
margin: null
trigger_steps: null
filter_weight: null
load_weight: null
leaders: null
