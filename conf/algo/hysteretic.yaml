name: hysteretic
# null takes the tuned value.
beta_over_alpha: ${oc.select:presets.beta_over_alpha,null}
