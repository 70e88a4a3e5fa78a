name: central_memq
