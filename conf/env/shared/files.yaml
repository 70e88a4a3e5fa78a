# What a file may leave open. null is worked out.
encoding: null
decimal: null
day_first: null
time_unit: auto
columns: null
sheet: null
