"""Which files under a folder have changed, at a cost that hardly grows with the old ones.

A poll looks at the files and directories that changed lately, and at a few of the others in turn. Of an old file it
keeps three numbers.
"""
# ruff: noqa: PTH116, PTH118, PTH120
# Paths are text here: a Path costs several times as much as the system call.

import os
import re
import stat
import time
from array import array
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from msgspec import Struct

from nodes.formats.pieces import Warn
from pipeline.records import NS_PER_S

QUIET_S = 120.0
"""A file that has not changed for so long is taken to be finished."""
_RECENT_S = 2 * 86_400.0  # an SDS directory gets a new file once a day
_QUIET_FILES = 256  # of those that are recent, so many are still looked at in every poll
_OLD_FILES, _OLD_DIRECTORIES = 200, 32  # looked at in one poll
_SWEEP_S = 60.0  # at least, between two looks at an old file
_TICK_S = 3.0  # of the coarsest file system's clock: a second change within it leaves no trace
_LISTING_SHARE = 0.05  # of the time, at most, goes to listing a huge directory again
_BRIEF_S = 0.02  # a listing that is not worth putting off
# An SDS name begins with a dot too if it has no network code.
_TEMPORARY = re.compile(
    r"(?!\.[^.]+\.[^.]*\.[^.]+\.D\.\d{4}\.\d{3}$)[.#~].*|.*(~|\.(te?mp|part|partial|filepart|crdownload|swp|lock))"
    r"|lost\+found",
    re.IGNORECASE | re.DOTALL,
)


class Change(NamedTuple):
    path: str
    size: int
    grown: int
    """Bytes: all of them, if it is new or was not among the recent."""
    arrived_ns: int
    """When it was last written or renamed, by the file system's clock."""
    quiet: bool
    written: bool = True
    """False if the only news is that it has become quiet."""


class _Recent(Struct):
    status: os.stat_result
    changed_s: float
    quiet: bool


class _Directory:
    def __init__(self, lineage: tuple[tuple[int, int], ...]) -> None:
        self.lineage = lineage  # devices and inodes of those above, which show a loop of links
        self.children: set[str] = set()
        self.times: tuple[int, int] | None = None
        self.changed_s = self.listed_s = self.rest_until_s = -float("inf")
        # For each file, in order of the first: hashes of its path, its inode, and its size and time.
        self.names, self.inodes, self.states = array("q"), array("q"), array("q")

    def find(self, path: str) -> int | None:
        place = bisect_left(self.names, hash(path))
        return place if place < len(self.names) and self.names[place] == hash(path) else None


class Watcher:
    def __init__(self, root: str, warn: Warn, output: str = "") -> None:
        """`output` is left out, should it lie below the root: it holds copies of the data, and files that change."""
        below = os.path.relpath(os.path.realpath(output or root), os.path.realpath(root))
        self._output = os.path.join(os.path.normpath(root), below)
        self.trouble = ""
        self.swept_ns = 0
        """Every change before this time has been reported."""
        self.recent: dict[str, _Recent] = {}
        self.directories: dict[str, _Directory] = {}
        self._root, self._warn = os.path.normpath(root), warn
        self._first = True
        self._turns: deque[str] = deque()  # of the old directories
        self._sweep: Iterator[Change | None] = iter(())
        self._sweep_s = self._now_s = 0.0

    def available(self) -> bool:
        """An empty folder may be a disk that is not mounted, so nothing is forgotten for it."""
        try:
            with os.scandir(self._root) as entries:
                self.trouble = ""
                return next(entries, None) is not None
        except OSError as error:
            self.trouble = f"{self._root}: waiting for the folder, which cannot be read: {error.strerror}"
            self._warn(self.trouble, self.trouble)
            return False

    def poll(self, now_s: float) -> Iterator[Change]:
        """The first time, every file. Blocks."""
        if not self.available():
            return
        self._now_s = now_s
        if self._first:
            self.directories[self._root] = _Directory(())
            self.swept_ns, self._sweep_s = time.time_ns(), now_s
        yield from self._check_recent()
        for path in self._due_directories():
            yield from self._check_directory(path)
        self._first = False
        looks = list(islice(self._sweep, _OLD_FILES))
        yield from filter(None, looks)
        if not looks and now_s - self._sweep_s >= _SWEEP_S:
            self._sweep, self._sweep_s = self._sweep_all(), now_s

    def again(self, path: str) -> None:
        """Report a file that could not be read once more, in its turn among the old ones."""
        self.recent.pop(path, None)
        self._keep(path, 0)

    def _keep(self, path: str, state: int) -> None:
        directory = self.directories.get(os.path.dirname(path))
        if directory and (place := directory.find(path)) is not None:
            directory.states[place] = state

    def _check_recent(self) -> Iterator[Change]:
        for path, recent in list(self.recent.items()):
            try:
                status = os.stat(path)
            except OSError:
                self.again(path)
                continue
            if not stat.S_ISREG(status.st_mode):
                self.again(path)
            elif (_state(status), status.st_ctime_ns) != (_state(recent.status), recent.status.st_ctime_ns):
                self._keep(path, _state(status))
                yield self._changed(path, status)
            elif not recent.quiet and self._now_s - recent.changed_s >= QUIET_S:
                recent.quiet = True
                yield Change(path, status.st_size, 0, status.st_ctime_ns, quiet=True, written=False)
        quiet = sorted(((each.changed_s, path) for path, each in self.recent.items() if each.quiet), reverse=True)
        for rank, (changed_s, path) in enumerate(quiet):
            if rank >= _QUIET_FILES or self._now_s - changed_s > _RECENT_S:
                del self.recent[path]

    def _changed(self, path: str, status: os.stat_result) -> Change:
        age_s = self._age_s(status)
        grown = status.st_size - (self.recent[path].status.st_size if path in self.recent else 0)
        if age_s < _RECENT_S:
            self.recent[path] = _Recent(status, self._now_s - age_s, age_s >= QUIET_S)
        return Change(path, status.st_size, grown, status.st_ctime_ns, age_s >= QUIET_S)

    def _age_s(self, status: os.stat_result) -> float:
        """Only at first must the clocks be believed."""
        return max(0.0, (time.time_ns() - status.st_mtime_ns) / NS_PER_S) if self._first else 0.0

    def _due_directories(self) -> list[str]:
        due = {self._root: None}
        due |= {path: None for path, each in self.directories.items() if self._now_s - each.changed_s < _RECENT_S}
        if not self._turns:
            self._turns.extend(path for path in self.directories if path not in due)
        return [*due, *(self._turns.popleft() for _ in range(min(_OLD_DIRECTORIES, len(self._turns))))]

    def _check_directory(self, path: str) -> Iterator[Change]:
        directory = self.directories.get(path)
        if directory is None or self._now_s < directory.rest_until_s:
            return
        try:
            status = os.stat(path)
            if (identity := (status.st_dev, status.st_ino)) in directory.lineage:
                return
            if directory.times != (times := (status.st_mtime_ns, status.st_ctime_ns)):
                directory.times, directory.changed_s = times, self._now_s - self._age_s(status)
            elif directory.listed_s - directory.changed_s > _TICK_S:
                return
            changes, children = self._list(path, directory)
        except OSError as error:
            directory.times = None
            if not isinstance(error, FileNotFoundError):
                self._warn(f"{path} lost", f"{path}: left out while it cannot be read: {error.strerror}")
            return
        yield from changes
        for child in directory.children - children:
            self._forget(child)
        directory.children, new = children, children - directory.children
        for child in sorted(new):
            self.directories[child] = _Directory((*directory.lineage, identity))
            yield from self._check_directory(child)

    def _list(self, path: str, directory: _Directory) -> tuple[list[Change], set[str]]:
        """Its files that are new or replaced, and its directories."""
        began_s = time.thread_time()
        rows, unknown, children = [], [], set()
        with os.scandir(path) as entries:
            for entry in entries:
                place, inode = directory.find(entry.path), hash(entry.inode())
                state = 0 if place is None else directory.states[place]
                if place is not None and state and directory.inodes[place] == inode:
                    rows.append((hash(entry.path), inode, state))
                elif entry.path in directory.children and entry.is_dir(follow_symlinks=False):
                    children.add(entry.path)
                elif not (_TEMPORARY.fullmatch(entry.name) or entry.path == self._output):
                    unknown.append((entry.path, inode, state))
        if (spent_s := time.thread_time() - began_s) > _BRIEF_S and not self._first:
            directory.rest_until_s = self._now_s + spent_s / _LISTING_SHARE
        if path == self._root and not (rows or unknown or children):
            return [], directory.children
        changes = []
        for name, inode, state in unknown:
            status = self._look(name)
            if status is None:
                children |= {name} & directory.children
            elif stat.S_ISDIR(status.st_mode):
                children.add(name)
            else:
                rows.append((hash(name), inode, _state(status)))
                if state != _state(status):
                    changes.append(self._changed(name, status))
        rows.sort()
        directory.names, directory.inodes, directory.states = (array("q", [row[n] for row in rows]) for n in range(3))
        directory.listed_s = self._now_s
        return changes, children

    def _look(self, path: str) -> os.stat_result | None:
        """None for what is neither a file nor a directory."""
        try:
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
                return status
            self._warn(f"{path} lost", f"{path}: left out, as it is no ordinary file")
        except OSError as error:
            if os.path.lexists(path) or not isinstance(error, FileNotFoundError):
                self._warn(f"{path} lost", f"{path}: left out while it cannot be read: {error.strerror}")
        return None

    def _forget(self, path: str) -> None:
        for child in self.directories.pop(path).children:
            self._forget(child)

    def _sweep_all(self) -> Iterator[Change | None]:
        """An item for each look: writing to an old file does not show in its directory."""
        began_ns = time.time_ns()
        for path, directory in list(self.directories.items()):
            # So that it is listed in its turn: some file systems keep no times for directories.
            directory.listed_s = -float("inf")
            try:
                names = os.listdir(path)  # noqa: PTH208
            except OSError:
                names = []
            yield None
            for name in names:
                yield self._check_old(path, os.path.join(path, name))
        self.swept_ns = began_ns

    def _check_old(self, parent: str, path: str) -> Change | None:
        directory = self.directories.get(parent)
        if path in self.recent or directory is None or (place := directory.find(path)) is None:
            return None
        status = self._look(path)
        if status is None or not stat.S_ISREG(status.st_mode) or directory.states[place] == _state(status):
            return None
        directory.states[place] = _state(status)
        return self._changed(path, status)


def _state(status: os.stat_result) -> int:
    """Without the inode, which some file systems number afresh at each mount."""
    return hash((status.st_size, status.st_mtime_ns))
