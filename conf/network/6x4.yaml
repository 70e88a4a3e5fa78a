nt: 6
nb: 4
