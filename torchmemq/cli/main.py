"""The ``torchmemq`` command."""

import sys

from torchmemq.cli import training


def main() -> None:
    if sys.argv[1:2] != ["train"]:
        sys.exit("Usage: torchmemq train [SETTING=VALUE ...]")
    del sys.argv[1]
    training.main()
