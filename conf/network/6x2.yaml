nt: 6
nb: 2
