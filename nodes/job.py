"""One process's part in a run: the boss, or a node. The launcher starts each as `python -m nodes.job`."""

import logging
import os
import signal
import socket
import sys
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn

from msgspec import Struct

from nodes.compiling import take_turns
from nodes.outcome import Outcome
from nodes.topology.schema import Topology
from pipeline.errors import InputError, first_cause

BOSS = "boss"


class Job(Struct, frozen=True):
    topology: Topology
    name: str
    boss_address: str = ""
    """Where a node connects."""
    listener: int = -1
    """The descriptor of the boss's listening socket."""
    together: bool = False
    """All the jobs of the run start at this moment, on this machine."""


def perform(job: Job, lifeline: Connection | None = None) -> Outcome:
    """Block until the job is over. SIGINT, SIGTERM and any stir on the lifeline stop it cleanly."""
    import trio

    async def work() -> Outcome:
        if job.name == BOSS:
            from nodes.boss.main import run_boss

            return await run_boss(job.topology, socket.socket(fileno=job.listener), job.together)
        from nodes.node.main import run_node

        take_turns()
        return await run_node(job.topology, job.name, job.boss_address, job.together)

    async def watch_lifeline(descriptor: int, scope: trio.CancelScope) -> None:
        await trio.lowlevel.wait_readable(descriptor)
        scope.cancel()

    async def watch_signals(scope: trio.CancelScope) -> None:
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            await anext(signals)
            scope.cancel()

    async def supervised() -> Outcome:
        outcome = Outcome.STOPPED
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch_signals, nursery.cancel_scope)
            if lifeline:
                nursery.start_soon(watch_lifeline, lifeline.fileno(), nursery.cancel_scope)
            outcome = await work()
            nursery.cancel_scope.cancel()
        return outcome

    # trio puts these back when the first signal has come, so an impatient second one cannot cut the last writes short.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    return trio.run(supervised)


def leave(status: int) -> NoReturn:
    """Exit at once. All is on disk by now, and a thread that was abandoned in compiled code would hold up an exit."""
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)


class _ToLauncher(logging.Handler):
    def __init__(self, lifeline: Connection) -> None:
        super().__init__()
        self._lifeline = lifeline

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            self._lifeline.send((record.levelno, self.format(record)))


def _main(lifeline: Connection) -> NoReturn:
    """Take a job from the launcher, and send it the warnings and the error, so that it can show each once."""
    handler = _ToLauncher(lifeline)
    logging.getLogger().addHandler(handler)
    logging.getLogger("pipeline").setLevel(logging.INFO)
    try:
        job = lifeline.recv()
    except (EOFError, OSError):
        leave(Outcome.STOPPED)
    try:
        leave(perform(job, lifeline))
    except Exception as error:
        cause = first_cause(error)
        if isinstance(cause, InputError | OSError):
            with suppress(OSError):
                lifeline.send(cause)
        else:
            traceback.print_exception(cause)
        leave(1)


if __name__ == "__main__":
    _main(Connection(int(sys.argv[1])))
