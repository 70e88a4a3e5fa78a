"""Typed settings, the classes that they name, and the error that a bad one raises."""
