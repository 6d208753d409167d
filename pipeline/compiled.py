"""Compilation of the inner loops. Numba's cache of them is the one thing on disk that `pipeline` touches."""

import hashlib
import inspect
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import parse_bitcode  # type: ignore[import-untyped]
from numba.core.caching import FunctionCache, NullCache
from numba.core.extending import _Intrinsic
from numba.core.runtime.nrt import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
Plain = tuple[Any, ...]
"""The fields of a named tuple, which are quicker to hand to compiled code without their names."""

_log = logging.getLogger(__name__)


def compiled(function: Function) -> Function:
    """Compile on first call and cache on disk. The GIL is released, so a thread can run it beside the actors.

    NumPy's reductions, such as `a.sum()`, make even the cached code import SciPy's BLAS: 25 MB. Use `sum(a)` or a loop.
    """
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    dispatcher._cache = _Cache(cast(FunctionType, function))
    return cast(Function, dispatcher)


def borrowing(function: Function) -> Function:
    """For compiled callers only. It can make no array, and so need not count references to those that it is lent."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def inlined(function: Function) -> Function:
    """For a small function of a compiled loop, where a call with arrays would cost more than its body."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


class _Cache(NullCache):
    """Numba's cache, but never stale and never in the way.

    Numba watches only a function's own file, yet compiles in the callees and constants of other files. So the name
    that it files the code under carries a digest of them all.
    """

    def __init__(self, function: FunctionType) -> None:
        self._function = function

    @cached_property
    def _disk(self) -> Any:
        digest = hashlib.sha256(repr(list(_ingredients(self._function, set()))).encode()).hexdigest()
        twin = FunctionType(self._function.__code__, {}, closure=self._function.__closure__)
        twin.__qualname__ = f"{self._function.__name__}.{digest[:16]}"
        return FunctionCache(twin)  # type: ignore[no-untyped-call]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first imports the whole compiler and SciPy's BLAS: 30 MB and 0.4 s in every process.
        rtsys.initialize(target_context)
        try:
            found = self._disk._load_overload(sig, target_context)
        except Exception:  # no folder can be written, or a power cut left half a file
            found = None
            with suppress(OSError, RuntimeError):
                self._disk.flush()
        if found is None:
            _say_compiling()
        else:
            with suppress(AttributeError):
                _pack_away(found.library)
        return found

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(OSError, RuntimeError):
            self._disk.save_overload(sig, cres)


def _pack_away(library: Any) -> None:
    """Numba keeps a loaded function's LLVM module in case a caller is compiled later. As bitcode it is far smaller."""
    module = library._shared_module
    library._get_module_for_linking = partial(parse_bitcode, module.as_bitcode())
    library._shared_module = None
    module.close()


@cache
def _say_compiling() -> None:
    _log.info("Compiling for this machine. That can take a minute, and is kept until the next upgrade.")


def _ingredients(value: Any, seen: set[FunctionType]) -> Iterator[object]:
    """All that the compiler takes from a value, in a form that is the same in every process."""
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        yield value.__qualname__
        if value not in seen and not value.__module__.startswith("numpy"):
            seen.add(value)
            yield from _ingredients((value.__code__, value.__defaults__), seen)
            names = list(_names(value.__code__))
            for used in (value.__globals__.get(name) for name in names):
                members = tuple(map(vars(used).get, names)) if isinstance(used, ModuleType) else None
                yield from _ingredients((used, members), seen)
    elif isinstance(value, _Intrinsic):  # an intrinsic, whose code comes from all over its module
        yield value._name, _source(value._defn.__module__)
    elif isinstance(value, CodeType):
        yield from _ingredients((value.co_code, value.co_names, value.co_consts), seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for each in value:
            yield from _ingredients(each, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, type):
        yield value.__name__, getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif value is None or np.isscalar(value):
        yield value
    else:
        yield getattr(value, "__name__", type(value).__name__)


@cache
def _source(module: str) -> str:
    return inspect.getsource(sys.modules[module])


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
