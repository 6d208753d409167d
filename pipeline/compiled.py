"""Compilation of the inner loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first call and cache on disk. The GIL is released, so a thread can run it beside the actors."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """For a small function of a compiled loop, where a call with arrays would cost more than its body."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))
