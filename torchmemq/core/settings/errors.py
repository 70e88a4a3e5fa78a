"""The one error that users are meant to see."""


class InputError(ValueError):
    """A setting or a file that cannot be used. The message is one line: the cause, then the way out."""


class OtherFile(InputError):
    """A file that holds something else than was asked for. In a folder of many it can be passed over."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


def missing_extra(purpose: str, package: str, extra: str) -> InputError:
    return InputError(f"{purpose} needs {package}, which is in the extra '{extra}'. Install it: pip install {package}")


class Interrupted(KeyboardInterrupt):
    """Training was stopped by a signal. The message says how to go on."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message, signal_number)
        self.message, self.exit_status = message, 128 + signal_number
