"""The paper's leader, whose table has an entry for each joint state and joint action."""
