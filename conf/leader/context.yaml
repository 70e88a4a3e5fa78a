# @package _global_
# Ours, for any problem: a sum of one term for each agent, by its context.
learning:
  joint_table: context
