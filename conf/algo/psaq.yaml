name: psaq
ask_decay: 0.2
ask_budget: 3000
give_budget: 3000
