"""The layout of the keys of tables over places and cells."""

CELLS, HEADINGS = 2**18, 8
"""Room in a key."""
NOWHERE = -1
"""The key of a step that a table cannot place. Its value is 0."""
FREE = -(2**63)
"""No key."""
DIRECT = 2**9
"""A hashed table of this size has keys that are their own places."""
MEASURED_TABLES, PAIR_TABLES = 9, 2
