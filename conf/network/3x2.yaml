nt: 3
nb: 2
