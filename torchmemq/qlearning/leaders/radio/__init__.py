"""Our leader for wireless networks, whose table is a sum of one term for each TX."""
