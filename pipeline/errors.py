"""The one exception that means "the user can fix this"."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause, and is shown without a traceback."""
