name: hysteretic
beta_over_alpha: 0.1
