"""Multi-agent tabular Q-learning with digital cousins (MEMQ), after Bozkus and Mitra, arXiv 2409.16450.

``__init__.pyi`` lists the public names. Each is imported when it is first used, so that start-up stays short.
"""

import sys

import lazy_loader

from torchmemq.compat import OldPaths

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(OldPaths())
