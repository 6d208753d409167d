"""Tasks on all cores, with one progress bar and one log."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from contextlib import contextmanager
from logging.handlers import QueueHandler
from typing import Any, TypeVar

from nodes.compiling import take_turns
from nodes.spreading import count_cores
from nodes.terminal import progress

Result = TypeVar("Result")
Advance = Callable[[float], None]
"""Takes the share of a task that is done."""

MOST_PROCESSES = 8
"""Each holds a cataloguer, or reads all the files."""
_LOOK_EVERY_S = 0.2

_done: Any = None  # in a child: the shared sum of the tasks' shares


class Pool:
    def __init__(self, tasks: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._done, self._log = context.Value("d"), context.SimpleQueue()
        count = min(count_cores(), tasks, MOST_PROCESSES)
        self.executor = ProcessPoolExecutor(count, context, _begin, (self._done, self._log))

    def run(self, label: str, tasks: Sequence[Callable[[Advance], Result]]) -> list[Result]:
        """Blocks. Raises what a task raised."""
        self._done.value = 0.0
        # A child keeps the mask, so Ctrl-C reaches this process alone, even while the child starts.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            futures = [self.executor.submit(_perform, task) for task in tasks]
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        with progress(label, len(tasks)) as advance:
            while True:
                finished, waiting = wait(futures, _LOOK_EVERY_S, FIRST_EXCEPTION)
                self.show_log()
                for future in finished:
                    future.result()
                if not waiting:
                    return [future.result() for future in futures]
                advance(self._done.value)

    def show_log(self) -> None:
        while not self._log.empty():
            logging.getLogger().handle(self._log.get())


@contextmanager
def open_pool(tasks: int) -> Iterator[Pool]:
    """For so many tasks at once. No process outlives it, and meanwhile SIGTERM stops the caller as Ctrl-C does."""
    pool, handler = Pool(tasks), signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield pool
    except BaseException:
        for child in multiprocessing.active_children():
            child.kill()
        raise
    finally:
        pool.executor.shutdown(cancel_futures=True)
        signal.signal(signal.SIGTERM, handler)


class _ToParent(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        queue: Any = self.queue
        queue.put(record)


def _begin(done: Any, log: Any) -> None:
    global _done
    _done = done
    logging.getLogger().addHandler(_ToParent(log))
    for package in ("pipeline", "nodes"):
        logging.getLogger(package).setLevel(logging.INFO)
    take_turns()
    threading.Thread(target=_leave_with_parent, daemon=True).start()


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _perform(task: Callable[[Advance], Result]) -> Result:
    told = 0.0

    def advance(share: float) -> None:
        nonlocal told
        with _done.get_lock():
            _done.value += share - told
        told = share

    result = task(advance)
    advance(1.0)
    return result
