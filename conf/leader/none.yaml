# @package _global_
# No joint table and no orders: each agent acts on its local table.
learning:
  joint_table: none
