name: psaq
ask_decay: 0.2
ask_budget: ${oc.select:presets.psaq_budget,30}
give_budget: ${oc.select:presets.psaq_budget,30}
