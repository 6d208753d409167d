"""Where compiled code is kept, and how the nodes of one machine share the work of compiling it."""

import fcntl
import os
import stat
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import pipeline

_PACKAGE = Path(pipeline.__file__).parent
_LONGEST_TURN_S = 30.0
"""A node that has waited this long compiles for itself: the other may be suspended."""


def choose_cache_folder() -> None:
    """Numba keeps code in the package, else in the home folder. If both are read-only, give it a temporary one."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")  # noqa: PTH111
    if os.environ.get("NUMBA_CACHE_DIR") or _writable(_PACKAGE / "__pycache__") or _writable(home):
        return
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"asp-compiled-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        # What lies there gets run, so nobody else may have a way in.
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
            os.environ["NUMBA_CACHE_DIR"] = str(folder)


def _writable(folder: Path) -> bool:
    existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    return os.access(existing, os.W_OK) and existing.is_dir()


def take_turns() -> None:
    """Look a function up or compile it only while no other node does, so that one compiles and the rest load."""
    from numba.core import event

    class Turns(event.Listener, threading.local):
        depth = 0  # the compiler's lock is reentrant

        def on_start(self, _: object) -> None:
            self.depth += 1
            if self.depth == 1:
                self.descriptor = os.open(_PACKAGE, os.O_RDONLY)
                _lock(self.descriptor)

        def on_end(self, _: object) -> None:
            self.depth -= 1
            if self.depth == 0:
                os.close(self.descriptor)

    event.register("numba:compiler_lock", Turns())  # type: ignore[no-untyped-call]


def _lock(descriptor: int) -> None:
    deadline_s = time.monotonic() + _LONGEST_TURN_S
    with suppress(OSError):  # some network disks have no locks
        while time.monotonic() < deadline_s:
            try:
                return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.005)
    return None
