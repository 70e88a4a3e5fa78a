nt: 3
nb: 1
