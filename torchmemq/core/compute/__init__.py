"""Which runs are computed together, with what random numbers, on which device and in how much memory."""
