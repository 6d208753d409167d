"""The launcher's children: started, watched over, started again, and stopped together.

Each child holds one end of a socket pair, its lifeline. It stops when that stirs, be it because the launcher
asks or because the launcher is dead. So no child outlives a run, however the run ends.
"""

import errno
import logging
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe, wait
from types import FrameType

from msgspec.structs import replace

from nodes.job import BOSS, Job
from nodes.outcome import PARTNER_LOST, Outcome
from nodes.status import systemd

RESTARTS = 2
"""Of one process in a finite run. A crash that comes a third time is no accident."""
FIRST_PAUSE_S, LONGEST_PAUSE_S = 1.0, 60.0
"""Before a restart in a live run. The pause doubles while a child lives for less than the longest."""
STARTING_S = 600.0
"""Bad input ends a live run only so long after its start, which leaves a small computer time to compile."""
LOCKUP_S = 300.0
"""A live run's child that gives no sign of life for so long is killed. A slow disk can hold one for a minute."""
BEAT_EVERY_S = 5.0
STOP_WAIT_S = 120.0
"""Before a process that was asked to stop is killed: time for the boss to write a large catalogue."""
IMPATIENT_AFTER_S = 1.0
"""A signal counts as a second one only after so long: one Ctrl-C can arrive twice, directly and through make."""
_LOOK_EVERY_S = 0.1
_LONGEST_LOOK_S = 1.0  # beyond it the launcher was held up itself, as by Ctrl-Z, and its children with it


@dataclass
class _Child:
    job: Job
    process: subprocess.Popen[bytes] | None = None
    restarts: int = 0
    pause_s: float = 0.0
    start_s: float = 0.0
    """When it was started, or is to be."""
    silent_s: float = 0.0
    last_words: str = ""
    """Why it ends, where its exit status does not say."""


class Family:
    def __init__(self, live: bool) -> None:
        self._live = live
        self._children: dict[Connection, _Child] = {}
        self._resting: list[_Child] = []
        self._error: Exception | None = None
        self._outcome: Outcome | None = None
        self._signalled_s: float | None = None
        self._kill_at_s = float("inf")

    def run(self, jobs: list[Job]) -> Outcome:
        """Block until the boss is done or a signal comes. Raises what a child found wrong."""
        handlers = {number: signal.signal(number, self._on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            self._start([_Child(replace(job, beat_every_s=BEAT_EVERY_S if self._live else None)) for job in jobs])
            systemd.notify("READY=1")
            every_s, beat_s = systemd.watchdog_every_s(), 0.0
            while self._children or self._resting:
                self._look()
                if every_s and time.monotonic() >= beat_s:
                    beat_s = time.monotonic() + every_s
                    systemd.notify("WATCHDOG=1")
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            for lifeline in self._children:
                lifeline.close()
        if self._error:
            raise self._error
        return Outcome.STOPPED if self._outcome is None else self._outcome

    def _look(self) -> None:
        began_s = time.monotonic()
        if self._signalled_s is not None:
            self._stop(Outcome.STOPPED)
        if due := [child for child in self._resting if child.start_s <= began_s]:
            self._resting = [child for child in self._resting if child.start_s > began_s]
            self._start(due)
        ready = wait(list(self._children), timeout=_LOOK_EVERY_S)
        passed_s = min(time.monotonic() - began_s, _LONGEST_LOOK_S)
        for lifeline, child in list(self._children.items()):
            assert child.process
            child.silent_s = 0.0 if lifeline in ready else child.silent_s + passed_s
            if self._live and self._outcome is None and child.silent_s > LOCKUP_S:
                child.last_words = f"gave no sign of life for {LOCKUP_S:g} s and was killed"
                child.process.kill()
            elif began_s >= self._kill_at_s:
                child.process.kill()
            if lifeline in ready:
                self._hear(lifeline, child)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self._signalled_s is None:
            self._signalled_s = time.monotonic()
        elif time.monotonic() > self._signalled_s + IMPATIENT_AFTER_S:
            self._kill_at_s = 0.0

    def _start(self, children: list[_Child]) -> None:
        started = []
        # Children inherit the mask. A Ctrl-C then reaches them through the launcher alone, even while they import.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for child in children:
                child.start_s, child.silent_s, child.last_words = time.monotonic(), 0.0, ""
                try:
                    lifeline, child.process = _spawn(child.job)
                except OSError as error:
                    if not (self._live and child.restarts):
                        raise
                    self._rest(child, f"could not be started ({error.strerror})")
                else:
                    self._children[lifeline] = child
                    started.append(lifeline)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for lifeline in started:
            with suppress(OSError):  # a child that is dead already is noticed like any other
                lifeline.send(self._children[lifeline].job)

    def _stop(self, outcome: Outcome) -> None:
        if self._outcome is None:
            systemd.notify("STOPPING=1")
            self._outcome, self._resting = outcome, []
            self._kill_at_s = min(self._kill_at_s, time.monotonic() + STOP_WAIT_S)
            for lifeline in self._children:
                with suppress(OSError):
                    lifeline.send(None)

    def _hear(self, lifeline: Connection, child: _Child) -> None:
        try:
            news = lifeline.recv()
        except (EOFError, OSError):
            assert child.process
            del self._children[lifeline]
            lifeline.close()
            self._ended(child, child.process.wait())
            return
        if isinstance(news, Exception) and self._outlasts(child, news):
            child.last_words = f"failed ({news})"
        elif isinstance(news, Exception):
            self._error = self._error or news
            self._stop(Outcome.FAULTY)
        elif news and not self._error:  # else a sign of life
            logger, level, text = news
            anonymous = child.job.name != BOSS and child.job.who not in text and not logger.startswith("pipeline")
            _tell(level, f"{child.job.who}: {text}" if self._live and anonymous else text, logger)

    def _outlasts(self, child: _Child, error: Exception) -> bool:
        """Whether the run goes on: long after its start, nobody is there to read the message and mend the cause."""
        no_room = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        starting = not child.restarts and time.monotonic() < child.start_s + STARTING_S
        return self._live and self._outcome is None and (no_room or not starting)

    def _ended(self, child: _Child, status: int) -> None:
        who, boss = child.job.who, child.job.name == BOSS
        how = child.last_words or _cause(status)
        stopping = self._outcome is not None or self._signalled_s is not None
        if status == Outcome.STOPPED and self._live and not stopping:
            self._rest(child, "was stopped by a signal to it alone")
        elif status in tuple(Outcome):
            if boss or status == Outcome.STOPPED:
                self._stop(Outcome(status))
            if boss and self._outcome is Outcome.STOPPED:
                self._outcome = Outcome(status)  # it may have finished just as the signal came
        elif stopping:
            if boss and not self._error and status != -signal.SIGTERM:
                self._stop(Outcome.FAULTY)
                _tell(logging.WARNING, f"{who} {how} while stopping; run again to bring the result files up to date")
                self._outcome = Outcome.FAULTY
        elif self._live:
            self._rest(child, how)
        elif child.restarts < RESTARTS:
            child.job, child.restarts = replace(child.job, together=False), child.restarts + 1
            _tell(logging.WARNING, f"{who} {how}; starting it again ({child.restarts} of {RESTARTS})")
            self._start([child])
        else:
            _tell(logging.ERROR, f"{who} {how} again; stopping. What was found is kept, and a new run resumes")
            self._stop(Outcome.FAULTY)

    def _rest(self, child: _Child, how: str) -> None:
        now_s = time.monotonic()
        doubled_s = 0.0 if now_s - child.start_s > LONGEST_PAUSE_S else 2 * child.pause_s
        pause_s = min(max(doubled_s, FIRST_PAUSE_S), LONGEST_PAUSE_S)
        child.job, child.restarts = replace(child.job, together=False), child.restarts + 1
        child.start_s, child.pause_s = now_s + pause_s, pause_s
        _tell(logging.WARNING, f"{child.job.who} {how}; starting it again in {pause_s:g} s (restart {child.restarts})")
        self._resting.append(child)


def _cause(status: int) -> str:
    if status == PARTNER_LOST:
        return "has lost its second process"
    return f"was killed by signal {-status}" if status < 0 else f"crashed with status {status}"


def _spawn(job: Job) -> tuple[Connection, subprocess.Popen[bytes]]:
    ours, theirs = Pipe()
    with theirs:
        # -P: a folder called `nodes` in the working directory is not our package.
        command = [sys.executable, "-P", "-m", "nodes.job", str(theirs.fileno()), job.name]
        kept = [theirs.fileno(), *job.descriptors]
        environment = {name: value for name, value in os.environ.items() if name not in systemd.VARIABLES}
        return ours, subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=kept, env=environment)


def _tell(level: int, text: str, logger: str = __name__) -> None:
    with suppress(OSError):
        if sys.stderr.isatty():
            sys.stderr.write("\r\x1b[K")  # wipes the boss's progress bar, which redraws itself
            sys.stderr.flush()
    logging.getLogger(logger).log(level, "%s", text)
