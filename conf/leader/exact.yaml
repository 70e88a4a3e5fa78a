# @package _global_
# The paper's: an entry for each joint state and joint action.
learning:
  joint_table: exact
