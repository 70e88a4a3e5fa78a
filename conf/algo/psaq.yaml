name: psaq
ask_decay: 0.2
# null takes the tuned value.
ask_budget: ${oc.select:presets.psaq_budget,null}
give_budget: ${oc.select:presets.psaq_budget,null}
