"""Typed settings, the classes that they name, and the error that a bad one raises."""

from torchmemq.compat import forwarded

__getattr__ = forwarded("settings.base")
