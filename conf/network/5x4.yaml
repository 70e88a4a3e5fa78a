nt: 5
nb: 4
