"""Our leader for any problem, whose table is a sum of one term for each agent."""
