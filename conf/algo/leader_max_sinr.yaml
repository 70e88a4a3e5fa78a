name: leader_max_sinr
passes: 3
margin_db: 9.0
