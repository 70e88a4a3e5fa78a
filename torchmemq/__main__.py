"""``python -m torchmemq`` is the ``torchmemq`` command."""

from torchmemq.cli.main import main

if __name__ == "__main__":
    main()
