"""Multi-agent tabular Q-learning with digital cousins (MEMQ), and handover learned from drive tests.

``__init__.pyi`` lists the public names. Each is imported when it is first used, so that start-up stays short.
"""

import sys
from typing import Any

import lazy_loader

from torchmemq.compat import OldPaths, with_old_packages

_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _public_name(name: str) -> Any:
    """TensorDict cannot be imported under some default devices. A program that has not imported torch has set none."""
    if "torch" not in sys.modules or name not in __all__:
        return _imported(name)
    from torchmemq.core.compute.defaults import usual_defaults

    with usual_defaults():
        return _imported(name)


__getattr__ = with_old_packages(_public_name)
# First, or Python would find a moved module by itself, and load it a second time under its old name.
sys.meta_path.insert(0, OldPaths())
