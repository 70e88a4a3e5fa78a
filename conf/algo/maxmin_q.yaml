name: maxmin_q
# null takes the tuned value.
tables: null
