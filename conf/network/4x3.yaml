nt: 4
nb: 3
