"""A growing SDS archive or a drop folder as a live source."""

import logging
import os
import time
from collections.abc import Generator, Mapping
from contextlib import closing
from pathlib import Path

import trio

from nodes.formats.times import parse_time_ns
from nodes.sources import Deliver, LiveStatistics
from nodes.sources.bookmark import Bookmark, store, stretch_of
from nodes.sources.intake import Arrival, Intake
from nodes.sources.notices import Notices
from nodes.sources.watching import Watcher
from nodes.topology.schema import FolderSource
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Packet

log = logging.getLogger(__name__)

POLL_S = 1.0
_BULK_BYTES = 1 << 15  # a new file of this size holds minutes, and those of the other components may be on their way
_GATHER_POLLS = 10  # how long they are waited for, at most
_SAVE_S = 30.0
_SKEW_NS = 3600 * NS_PER_S  # allowed between the file system's clock and ours, and across a reboot
_STALLED_S = 60.0
_STEP_S = 0.1  # of work in the thread, after which it sees whether it is still wanted

_Steps = Generator[list[Packet] | None, None, None]
"""Packets to deliver, or None for a pause."""


class Folder:
    """`bookmark` names a small file of its own, by which it knows what older data came while the node was down."""

    never_repeats = True

    def __init__(self, settings: FolderSource, bookmark: Path | None = None, output: str = "") -> None:
        self._settings, self._bookmark_path, self._output = settings, bookmark, output
        self._start_ns = -END_OF_TIME_NS
        if settings.start is not None:
            try:
                self._start_ns = parse_time_ns(settings.start.isoformat())
            except ValueError:  # centuries away
                self._start_ns = END_OF_TIME_NS if settings.start.year > 1970 else -END_OF_TIME_NS
        self._notices = Notices(log)
        self._had: Bookmark | None = None
        self._watcher: Watcher | None = None
        self._undelivered: list[Packet] = []
        self._unsaved: bytes | None = None
        self._saved: bytes | None = None
        self._save_s = 0.0
        self._busy_s: float | None = None

    async def run(self, deliver: Deliver, since_ns: Mapping[ChannelId, int]) -> None:
        """Each call reads from `since_ns` on, and from `start` for the other sensors. Files are read in a thread."""
        with closing(self._steps(dict(since_ns))) as steps:
            while True:
                packets = await trio.to_thread.run_sync(self._step, steps)
                if packets is None:
                    await trio.sleep(POLL_S)
                elif packets:
                    await deliver(list(packets))
                    self._undelivered = []

    def statistics(self) -> LiveStatistics:
        trouble, busy_s = self._watcher.trouble if self._watcher else "", self._busy_s
        if busy_s is not None and (stalled_s := time.monotonic() - busy_s) > _STALLED_S:
            trouble = f"{self._settings.path}: a read has not returned for {stalled_s:.0f} s"
        return LiveStatistics(trouble, dict(self._notices.counts))

    def _step(self, steps: _Steps) -> list[Packet] | None:
        self._busy_s = began_s = time.monotonic()
        try:
            self._save(began_s)
            while (packets := next(steps)) == [] and time.monotonic() - began_s < _STEP_S:
                pass
            self._undelivered = packets or []
            return packets
        finally:
            self._busy_s = None

    def _steps(self, since_ns: Mapping[ChannelId, int]) -> _Steps:
        had = self._resume(since_ns)
        root = str(Path(self._settings.path).expanduser().absolute())
        watcher = self._watcher = Watcher(root, self._notices.warn, self._output)
        intake = Intake(self._settings.channels, self._start_ns, since_ns, had, self._notices)
        arrivals: dict[str, Arrival] = {}
        yield from _first_look(watcher, intake, had, arrivals)
        while True:
            yield from _gather(watcher, intake, arrivals)
            if arrivals and watcher.available():
                yield from _take(arrivals, intake, watcher)
            if not arrivals:
                intake.fronts_ns = None
                had.swept_ns, had.directories = watcher.swept_ns, set(watcher.directories)
            yield None

    def _resume(self, since_ns: Mapping[ChannelId, int]) -> Bookmark:
        had = self._had = self._had or self._load()
        for packet in self._undelivered:  # the last run was cancelled before it could hand them over
            had.remove(stretch_of(packet))
        had.rewind(since_ns)
        return had

    def _load(self) -> Bookmark:
        try:
            return Bookmark.decode(self._bookmark_path.read_bytes()) if self._bookmark_path else Bookmark()
        except FileNotFoundError:
            return Bookmark()
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            log.warning("%s: not used, so older data that came meanwhile is left out: %s", self._bookmark_path, cause)
            return Bookmark()

    def _save(self, now_s: float) -> None:
        """Store the state of the time before, since what was only just delivered may not be on the node's disk yet."""
        had, path = self._had, self._bookmark_path
        if path is None or had is None or had.swept_ns is None or self._undelivered or now_s < self._save_s:
            return
        content, self._unsaved, self._save_s = self._unsaved, had.encode(), now_s + _SAVE_S
        if content is not None and content != self._saved:
            try:
                store(content, path)
                self._saved = content
            except OSError as error:
                message = f"{path}: cannot be written, so a restart will read more again: {error.strerror}"
                self._notices.note("failed bookmarks", message)


def _first_look(watcher: Watcher, intake: Intake, had: Bookmark, arrivals: dict[str, Arrival]) -> _Steps:
    """Wait for the folder, and tell the files that an earlier run has seen from those that came since."""
    seen_ns = END_OF_TIME_NS if had.swept_ns is None else had.swept_ns - _SKEW_NS
    while True:
        looked_ns = time.time_ns() - NS_PER_S  # the times of files lag a little
        for change in watcher.poll(time.monotonic()):
            known = had.swept_ns is None or os.path.dirname(change.path) in had.directories  # noqa: PTH120
            if intake.concerns(arrival := Arrival(change, old=known and change.arrived_ns < seen_ns)):
                arrivals[change.path] = arrival
            yield []
        if watcher.directories:
            break
        seen_ns = min(seen_ns, looked_ns)
        yield None
    if had.swept_ns is None:
        had.swept_ns, had.directories = watcher.swept_ns, set(watcher.directories)


def _gather(watcher: Watcher, intake: Intake, arrivals: dict[str, Arrival]) -> _Steps:
    """Poll once, and again while large files are being dropped, so that they are read side by side."""
    new: set[str] = set()
    for _ in range(_GATHER_POLLS):
        bulk = False
        for change in watcher.poll(time.monotonic()):
            if before := arrivals.get(change.path):
                written = change.written or before.change.written
                arrivals[change.path] = Arrival(change._replace(written=written), before.old)
            elif intake.concerns(arrival := Arrival(change, old=False)):
                arrivals[change.path] = arrival
                if change.grown == change.size:
                    new.add(change.path)
            bulk |= change.path in new and change.grown >= _BULK_BYTES
        if not bulk:
            return
        yield None


def _take(arrivals: dict[str, Arrival], intake: Intake, watcher: Watcher) -> _Steps:
    """Deliver what is new in the files, and empty `arrivals`, unless the folder goes away meanwhile."""
    checked = 0
    for packets in intake.batches(arrivals):
        gone = len(intake.lost) > checked and not watcher.available()
        checked = len(intake.lost)
        yield packets
        if gone:
            intake.reads.clear()
            break
    else:
        for path in intake.lost:
            watcher.again(path)
        intake.reads = {path: read for path, read in intake.reads.items() if path in watcher.recent}
        arrivals.clear()
    intake.lost.clear()
