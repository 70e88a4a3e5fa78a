"""``torchmemq.MEMQ`` with its defaults, on problems from textbooks, beside two textbook learners."""
