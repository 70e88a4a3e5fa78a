name: mixed_memq
