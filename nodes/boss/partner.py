"""A second process of the boss, so that a run on files keeps two cores busy.

It holds nothing that the store does not. So the two live and die together, and a restart loses nothing.
"""

import ctypes
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

from nodes.faults import keep_place
from nodes.outcome import PARTNER_LOST
from nodes.spreading import count_cores

_LOGGED, _YIELDED, _RAISED, _DONE = range(4)
_PR_SET_PDEATHSIG = 1


class Partner:
    """For one thread at a time."""

    def __init__(self, line: Connection) -> None:
        self.dismissed = False
        self._line = line
        self._answers: Iterator[Any] = iter(())

    def start(self, function: Callable[..., Any], *arguments: object) -> Iterator[Any]:
        """Have a function called over there. Gives its result or all that it yields, blocking for each, or raises."""
        with suppress(Exception):  # nobody waits for what is left of the last call
            list(self._answers)
        with suppress(OSError):  # a partner that has gone shows in the answer
            self._line.send((function, arguments))
        self._answers = self._listen()
        return self._answers

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        (result,) = self.start(function, *arguments)
        return result

    def _listen(self) -> Iterator[Any]:
        while (answer := self._next())[0] != _DONE:
            kind, content = answer
            if kind == _RAISED:
                raise content
            if kind == _LOGGED:
                logging.getLogger(content[0]).log(content[1], "%s", content[2])
            else:
                yield content

    def _next(self) -> Any:
        try:
            return self._line.recv()
        except (EOFError, OSError):
            if self.dismissed:
                raise
            # An exception would pass for the fault of one window, which would then be skipped.
            os._exit(PARTNER_LOST)


@contextmanager
def partnered(*foreign: int) -> Iterator[Partner | None]:
    """Enter before any thread starts. The partner closes the `foreign` descriptors. None where there can be none."""
    if sys.platform != "linux" or count_cores() < 2:  # elsewhere, system libraries do not bear a fork
        yield None
        return
    gc.freeze()  # a search for cycles would touch, and so copy, every page of the modules that the two share
    (ours, theirs), boss = Pipe(), os.getpid()
    if not (child := os.fork()):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # it may be compiling, and deaf to its line
        if os.getppid() != boss:
            os._exit(0)
        _serve(theirs, ours.fileno(), *foreign)
    theirs.close()
    partner = Partner(ours)
    try:
        yield partner
    finally:
        partner.dismissed = True
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


class _ToBoss(logging.Handler):
    def __init__(self, line: Connection) -> None:
        super().__init__()
        self._line = line

    def emit(self, record: logging.LogRecord) -> None:
        self._line.send((_LOGGED, (record.name, record.levelno, self.format(record))))


def _serve(line: Connection, *foreign: int) -> NoReturn:
    try:
        for descriptor in foreign:
            os.close(descriptor)
        logging.getLogger().handlers[:] = [_ToBoss(line)]
        while True:
            function, arguments = line.recv()
            try:
                result = function(*arguments)
                for each in result if isinstance(result, Iterator) else [result]:
                    line.send((_YIELDED, each))
            except Exception as error:
                line.send((_RAISED, keep_place(error)))
            else:
                line.send((_DONE, None))
    finally:
        os._exit(0)
