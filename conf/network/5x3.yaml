nt: 5
nb: 3
