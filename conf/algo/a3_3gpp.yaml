name: a3_3gpp
# null is tuned on the training drives.
a3_offset_db: null
hysteresis_db: null
time_to_trigger_ms: null
filter_coefficient: null
