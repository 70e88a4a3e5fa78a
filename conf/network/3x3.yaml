nt: 3
nb: 3
