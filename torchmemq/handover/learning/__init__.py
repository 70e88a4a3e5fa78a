"""What rules are fitted with: value iteration on logs, the price of load, and tuning under load."""
