"""Tables in tensors: dense local Q-tables, the sparse joint table and the estimated PTT."""
