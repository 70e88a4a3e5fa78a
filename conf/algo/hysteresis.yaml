name: hysteresis
margin_db: 12.0
trigger_steps: 1
