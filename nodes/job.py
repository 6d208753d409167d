"""One process's part in a run: the boss, or a node. The launcher starts each as `python -m nodes.job`."""

import faulthandler
import logging
import os
import select
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, NoReturn

from msgspec import Struct

from nodes.compiling import take_turns
from nodes.heap import keep_heap_trim, prepare_heap
from nodes.outcome import Outcome
from nodes.status.systemd import notify
from nodes.topology.schema import Topology
from pipeline.errors import InputError, first_cause

if TYPE_CHECKING:
    from nodes.boss.partner import Partner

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
    beat_every_s: float | None = None
    """How often it gives a sign of life, to the launcher or else to systemd."""
    web: int = -1
    """The descriptor of the console's listening socket, for a boss that has one."""

    @property
    def descriptors(self) -> list[int]:
        return [each for each in (self.listener, self.web) if each >= 0]

    @property
    def who(self) -> str:
        return "the boss" if self.name == BOSS else f"node {self.name}"


def perform(job: Job, launcher: "_ToLauncher | None" = None) -> Outcome:
    """Block until the job is over. SIGINT, SIGTERM and any stir on the lifeline stop it cleanly."""
    prepare_heap(job.topology.on_files)
    import trio

    beat = launcher.beat if launcher else lambda: notify("WATCHDOG=1")
    if job.beat_every_s and not launcher:
        faulthandler.enable()  # systemd's watchdog sends SIGABRT, and the journal then shows where it was stuck

    async def pulse(every_s: float) -> None:
        while True:
            beat()
            await trio.sleep(every_s)

    async def work(partner: "Partner | None") -> Outcome:
        if job.name == BOSS:
            from nodes.boss.main import run_boss

            web = socket.socket(fileno=job.web) if job.web >= 0 else None
            return await run_boss(job.topology, socket.socket(fileno=job.listener), job.together, web, partner)
        from nodes.node.main import run_node

        take_turns()
        if job.beat_every_s:
            _beat_while_compiling(beat, job.beat_every_s)
        return await run_node(job.topology, job.name, job.boss_address, job.together)

    async def watch_lifeline(descriptor: int, scope: trio.CancelScope) -> None:
        await trio.lowlevel.wait_readable(descriptor)
        scope.cancel()

    async def watch_signals(scope: trio.CancelScope) -> None:
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            await anext(signals)
            notify("STOPPING=1")
            scope.cancel()

    async def supervised(partner: "Partner | None") -> Outcome:
        outcome = Outcome.STOPPED
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch_signals, nursery.cancel_scope)
            nursery.start_soon(keep_heap_trim)
            if launcher:
                nursery.start_soon(watch_lifeline, launcher.lifeline.fileno(), nursery.cancel_scope)
            if job.beat_every_s:
                nursery.start_soon(pulse, job.beat_every_s)
            outcome = await work(partner)
            nursery.cancel_scope.cancel()
        return outcome

    # trio puts these back when the first signal has come, so an impatient second one cannot cut the last writes short.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if not (launcher and job.name == BOSS and job.topology.on_files and job.together):  # one that crashed goes on alone
        return trio.run(supervised, None)
    import pyproj  # noqa: F401 (once, for both processes)

    import nodes.boss.remote  # noqa: F401
    from nodes.boss.partner import partnered

    with partnered(launcher.lifeline.fileno(), *job.descriptors) as partner:
        return trio.run(supervised, partner)


def _beat_while_compiling(beat: Callable[[], None], every_s: float) -> None:
    """A node compiles in its trio loop, for minutes on a small computer. Each pass of the compiler is progress."""
    from numba.core import event

    class Passes(event.Listener):
        due_s = 0.0

        def on_start(self, _: object) -> None:
            if time.monotonic() >= self.due_s:
                self.due_s = time.monotonic() + every_s
                beat()

        def on_end(self, _: object) -> None:
            pass

    for kind in ("numba:compiler_lock", "numba:run_pass"):
        event.register(kind, Passes())  # type: ignore[no-untyped-call]


def leave(status: int) -> NoReturn:
    """Exit at once. All is on disk by now, and a thread that was abandoned in compiled code would hold up an exit."""
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)


class _ToLauncher(logging.Handler):
    def __init__(self, lifeline: Connection) -> None:
        super().__init__()
        self.lifeline = lifeline

    def emit(self, record: logging.LogRecord) -> None:
        self.send((record.name, record.levelno, self.format(record)))

    def beat(self) -> None:
        room = select.poll()
        room.register(self.lifeline, select.POLLOUT)
        if room.poll(0):  # a launcher that does not read must not hold up its children
            self.send(None)

    def send(self, news: object) -> None:
        assert self.lock
        with self.lock, suppress(OSError):
            self.lifeline.send(news)


def _main(lifeline: Connection) -> NoReturn:
    """Take a job from the launcher, and send it the log records and the error, so that it can show each once."""
    launcher = _ToLauncher(lifeline)
    logging.getLogger().addHandler(launcher)
    for package in ("pipeline", "nodes"):
        logging.getLogger(package).setLevel(logging.INFO)
    try:
        job = lifeline.recv()
    except (EOFError, OSError):
        leave(Outcome.STOPPED)
    try:
        leave(perform(job, launcher))
    except Exception as error:
        cause = first_cause(error)
        if isinstance(cause, InputError | OSError):
            launcher.send(cause)
        else:
            story = "".join(traceback.format_exception(cause)).rstrip()
            logging.getLogger("nodes.job").error("%s crashed: %s", job.who, story)
        leave(1)


if __name__ == "__main__":
    _main(Connection(int(sys.argv[1])))
