"""The one error that users are meant to see."""


class InputError(ValueError):
    """A setting or a file that cannot be used. The message is one line: the cause, then the way out."""
