name: factored_memq
neighbours: 8
floor_dbm: -60.0
strength_bins: 20
exact_size: 8
