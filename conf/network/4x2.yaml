nt: 4
nb: 2
