nt: 20
nb: 2
