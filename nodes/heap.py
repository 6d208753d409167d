"""Keeps glibc from holding on to memory that was freed, and Python from searching for garbage that is not there."""

import ctypes
import gc
import itertools

_LIBC = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
KEPT_BYTES = 4 * 2**20
"""Of freed memory, in a run on files: else the scratch of each large step is handed back and faulted in again."""
TRIM_EVERY_S, TRIMS_A_FULL_SEARCH = 5.0, 24
YOUNG_OBJECTS = 20_000
"""Between two searches for cycles. Modules and reports have few, and at Python's 700 the search is a tenth of a run."""


def prepare_heap(on_files: bool = False) -> None:
    """Before any thread starts: each would get a heap of its own, and each heap keeps its own peak."""
    gc.set_threshold(YOUNG_OBJECTS)
    if mallopt := getattr(_LIBC, "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        if on_files:
            mallopt(_M_MMAP_THRESHOLD, KEPT_BYTES)
            mallopt(_M_TRIM_THRESHOLD, 2 * KEPT_BYTES)


def trim_heap() -> None:
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)


async def keep_heap_trim() -> None:
    """Else a process stays as large as its worst moment in months."""
    import trio  # after `prepare_heap`

    for number in itertools.count(1):
        await trio.sleep(TRIM_EVERY_S)
        # A quiet process makes too few objects to set the collector off, but a cycle may hold a large one.
        gc.collect(1 if number % TRIMS_A_FULL_SEARCH else 2)
        trim_heap()
