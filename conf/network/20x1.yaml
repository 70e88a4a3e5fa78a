nt: 20
nb: 1
