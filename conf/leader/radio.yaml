# @package _global_
# Ours, for wireless networks: a sum of one term for each TX, by the interference that it would hear.
learning:
  joint_table: radio
