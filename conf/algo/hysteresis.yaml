name: hysteresis
margin_db: 3.0
trigger_steps: 4
