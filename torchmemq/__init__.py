"""Multi-agent tabular Q-learning with digital cousins (MEMQ), and handover learned from drive tests.

``__init__.pyi`` lists the public names. Each is imported when it is first used, so that start-up stays short.
"""

import sys

import lazy_loader

from torchmemq.compat import OldPaths, with_old_packages

_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = with_old_packages(_public_name)
# First, or Python would find a moved module by itself, and load it a second time under its old name.
sys.meta_path.insert(0, OldPaths())
