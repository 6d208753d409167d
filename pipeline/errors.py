"""The one exception that means "the user can fix this", and how to find what went wrong."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause, and is shown without a traceback."""


def first_cause(error: BaseException) -> BaseException:
    """Out of however many exception groups."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
