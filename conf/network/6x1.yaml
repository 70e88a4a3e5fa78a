nt: 6
nb: 1
