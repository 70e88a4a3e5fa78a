"""Each choice of ``algo=`` on logs. A module exports its class as ``RULE``."""
