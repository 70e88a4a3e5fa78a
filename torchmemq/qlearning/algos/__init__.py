"""What ``algo=`` can name: a module for each, which exports ``LEARNER``, and their base classes."""
