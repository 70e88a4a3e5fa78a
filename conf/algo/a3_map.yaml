name: a3_map
