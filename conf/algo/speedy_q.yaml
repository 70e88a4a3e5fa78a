name: speedy_q
