name: max_sinr
passes: 3
margin_db: 6.0
neighbours: 8
