"""The measures of a policy on held-out drives, and the best plan in hindsight."""
