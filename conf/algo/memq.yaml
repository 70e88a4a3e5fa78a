name: memq
