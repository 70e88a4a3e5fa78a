name: dyna_q
# null takes the tuned value.
planning_steps: null
