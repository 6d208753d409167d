"""Starts the boss and the nodes as processes, watches over them, and stops them together.

Each child holds one end of a socket pair, its lifeline. It stops when that stirs, be it because the launcher
asks or because the launcher is dead. So no child outlives a run, however the run ends.
"""

import logging
import os
import signal
import subprocess
import sys
import time
from collections import Counter, deque
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from types import FrameType
from typing import NoReturn

import msgspec

from nodes.job import BOSS, Job, leave, perform
from nodes.link.address import address_of, listen
from nodes.outcome import Outcome
from nodes.terminal import say
from nodes.topology.schema import Topology
from pipeline.errors import InputError

_log = logging.getLogger(__name__)

RESTARTS = 2
"""Of one process. A crash that comes a third time is no accident."""
STOP_WAIT_S = 120.0
"""Before a process that was asked to stop is killed: time for the boss to write a large catalogue."""
_IMPATIENT_AFTER_S = 1.0  # one Ctrl-C can arrive twice, directly and through a wrapper such as make
_STOPPED = "Stopped before the end of the data; run the same command again to resume."
_THREAD_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def prepare() -> None:
    """Set this process up for a run. Call it before NumPy is imported."""
    # The processes share out the cores, and a BLAS pool in each would only spin.
    os.environ.update(dict.fromkeys(_THREAD_POOLS, "1"))
    # glibc gives each thread a heap of its own, and each heap keeps its own peak.
    os.environ.setdefault("MALLOC_ARENA_MAX", "1")
    for handler in logging.getLogger().handlers:
        handler.addFilter(_Once())


class _Once(logging.Filter):
    """Nodes that read the same folder find the same flaws, and each process that compiles says so."""

    def __init__(self) -> None:
        self._shown: deque[str] = deque(maxlen=4096)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.getMessage() in self._shown:
            return False
        self._shown.append(record.getMessage())
        return True


def run_alone(topology: Topology, name: str) -> NoReturn:
    """Be the boss or one node in this process, and exit."""
    if name != BOSS and name not in topology.nodes:
        raise InputError(f"--node {name}: no such node; choose from {', '.join([BOSS, *topology.nodes])}")
    if not (address := topology.boss.address):
        raise InputError("--node needs `boss.address` in the topology, so that the nodes can find the boss")
    listener = listen(topology.boss.listen or address).detach() if name == BOSS else -1
    outcome = perform(Job(topology, name, address, listener))
    if outcome is Outcome.STOPPED:
        say(_STOPPED)
    leave(int(outcome is Outcome.FAULTY))


def run_together(topology: Topology) -> Outcome:
    """Run the whole topology here, until the boss is done or a signal comes. Raises what a child found wrong."""
    if topology.picker.kind != "default":  # its files and packages are tried once, before any process starts
        from nodes.pickers import picker_factory

        picker_factory(topology.picker)
    with listen(topology.boss.listen or topology.boss.address) as listener:
        address = address_of(listener)
        jobs = [Job(topology, BOSS, listener=listener.fileno(), together=True)]
        jobs += [Job(topology, name, address, together=True) for name in topology.nodes]
        outcome = _Family().run(jobs)
    if outcome is Outcome.STOPPED:
        say(_STOPPED)
    return outcome


class _Family:
    def __init__(self) -> None:
        self._children: dict[Connection, tuple[Job, subprocess.Popen[bytes]]] = {}
        self._restarts: Counter[str] = Counter()
        self._error: Exception | None = None
        self._outcome: Outcome | None = None
        self._signalled_s: float | None = None
        self._kill_at_s = float("inf")

    def run(self, jobs: list[Job]) -> Outcome:
        handlers = {number: signal.signal(number, self._on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            self._start(jobs)
            while self._children:
                if self._signalled_s is not None:
                    self._stop(Outcome.STOPPED)
                if time.monotonic() >= self._kill_at_s:
                    for _, process in self._children.values():
                        process.kill()
                ready = wait(list(self._children), timeout=0.1)
                for lifeline in [each for each in self._children if each in ready]:
                    self._hear(lifeline)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            for lifeline in self._children:
                lifeline.close()
        if self._error:
            raise self._error
        return Outcome.STOPPED if self._outcome is None else self._outcome

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self._signalled_s is None:
            self._signalled_s = time.monotonic()
        elif time.monotonic() > self._signalled_s + _IMPATIENT_AFTER_S:
            self._kill_at_s = 0.0

    def _start(self, jobs: list[Job]) -> None:
        started = []
        # Children inherit the mask. A Ctrl-C then reaches them through the launcher alone, even while they import.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for job in jobs:
                ours, theirs = Pipe()
                with theirs:
                    # -P: a folder called `nodes` in the working directory is not our package.
                    command = [sys.executable, "-P", "-m", "nodes.job", str(theirs.fileno()), job.name]
                    kept = [theirs.fileno()] + [job.listener] * (job.name == BOSS)
                    self._children[ours] = job, subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=kept)
                started.append((ours, job))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for lifeline, job in started:
            with suppress(OSError):  # a child that is dead already is noticed like any other
                lifeline.send(job)

    def _stop(self, outcome: Outcome) -> None:
        if self._outcome is None:
            self._outcome = outcome
            self._kill_at_s = min(self._kill_at_s, time.monotonic() + STOP_WAIT_S)
            for lifeline in self._children:
                with suppress(OSError):
                    lifeline.send(None)

    def _hear(self, lifeline: Connection) -> None:
        try:
            news = lifeline.recv()
        except (EOFError, OSError):
            job, process = self._children.pop(lifeline)
            lifeline.close()
            self._ended(job, process.wait())
            return
        if isinstance(news, Exception):
            self._error = self._error or news
            self._stop(Outcome.FAULTY)
        elif not self._error:
            self._tell(*news)

    def _tell(self, level: int, text: str) -> None:
        if sys.stderr.isatty():
            sys.stderr.write("\r\x1b[K")  # wipes the boss's progress bar, which redraws itself
        _log.log(level, "%s", text)

    def _ended(self, job: Job, status: int) -> None:
        who = "the boss" if job.name == BOSS else f"node {job.name}"
        how = f"was killed by signal {-status}" if status < 0 else f"crashed with status {status}"
        if status in tuple(Outcome):
            if job.name == BOSS or status == Outcome.STOPPED:
                self._stop(Outcome(status))
            if job.name == BOSS and self._outcome is Outcome.STOPPED:
                self._outcome = Outcome(status)  # it may have finished just as the signal came
        elif self._outcome is not None or self._signalled_s is not None:
            if job.name == BOSS and not self._error and status != -signal.SIGTERM:
                self._tell(
                    logging.WARNING, f"{who} {how} while stopping; run again to bring the result files up to date"
                )
                self._outcome = Outcome.FAULTY
        elif self._restarts[job.name] < RESTARTS:
            self._restarts[job.name] += 1
            self._tell(logging.WARNING, f"{who} {how}; starting it again ({self._restarts[job.name]} of {RESTARTS})")
            self._start([msgspec.structs.replace(job, together=False)])
        else:
            _log.error("%s %s again; stopping. What was found is kept, and a new run resumes", who, how)
            self._stop(Outcome.FAULTY)
