"""What the routes share: an output folder, and the way to its store."""

import logging
import os
import sqlite3
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import trio

from nodes.console.answers import Refused
from nodes.database import Format
from nodes.status.inquiry import inquire
from nodes.status.records import Snapshot
from nodes.store.catalog import STORE_NAME, Store
from nodes.store.folder import claim_output
from nodes.store.saving import export
from pipeline.errors import InputError

_log = logging.getLogger(__name__)

Value = TypeVar("Value")

MOST_READERS = 4
STATUS_FRESH_S = 1.0
"""However many clients ask, the boss is asked no more often."""
CURSOR_FRESH_S = 0.25


class _NotBegun(Exception):
    pass


class _Outdated(Exception):
    """The store has an earlier format, and cannot be upgraded where it lies."""


class _Visited(Store):
    """A store that is never made by looking at it, and not touched at all where its folder is read-only."""

    def __init__(self, path: Path, writable: bool) -> None:
        self._writable = writable
        super().__init__(path)

    def _connect(self, path: Path) -> sqlite3.Connection:
        try:
            return _connection(path, self._writable)
        except sqlite3.OperationalError:
            if path.exists():
                raise
            raise _NotBegun from None

    def _prepare(self, path: Path, form: Format) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            raise _NotBegun
        if self._writable:
            super()._prepare(path, form)
        elif (self._one("PRAGMA application_id"), self._one("PRAGMA user_version")) != (
            form.application_id,
            form.version,
        ):
            raise _Outdated
        if not self.id:
            raise _NotBegun


def _connection(path: Path, writable: bool) -> sqlite3.Connection:
    # To read a WAL database SQLite makes a log, unless it is told that nobody writes.
    mode = "mode=rw" if writable else "mode=ro" if Path(f"{path}-wal").exists() else "mode=ro&immutable=1"
    return sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", timeout=60, uri=True)


def cursor_of(store: Store) -> tuple[str, int]:
    """The store's id, and a number that rises with each revision."""
    return store.id, store._one("SELECT max(rowid) FROM revisions") or 0


class Console:
    def __init__(self, folder: Path, under_boss: bool = False) -> None:
        self.folder, self.name = folder, folder.resolve().name
        self._under_boss = under_boss
        self._readers = trio.CapacityLimiter(MOST_READERS)
        self._asking = trio.Lock()
        self._status: Snapshot | None = None
        self._status_due_s = -float("inf")
        self._looking = trio.Lock()
        self._cursor: tuple[str, int] | None = None
        self._cursor_due_s = -float("inf")
        self._copying, self._exporting = threading.Lock(), threading.Lock()
        self._scratch: TemporaryDirectory[str] | None = None
        self._copied: object = None
        self._export_due = False
        self._exporter: threading.Thread | None = None

    @property
    def writable(self) -> bool:
        store = self.folder / STORE_NAME
        return os.access(self.folder, os.W_OK) and (os.access(store, os.W_OK) or not store.exists())

    def open(self) -> Store:
        """Blocks. Each use opens the store anew, so that one which was replaced or set aside is never held on to."""
        try:
            try:
                return _Visited(self.folder / STORE_NAME, self.writable)
            except _Outdated:
                return _Visited(self._upgraded_copy(), True)
        except _NotBegun:
            raise Refused(503, "there is no catalogue in the output folder at the moment") from None

    async def read(self, function: Callable[[Store], Value]) -> Value:
        """Call it in a thread. What it returns must not need the store any longer."""

        def call() -> Value:
            with closing(self.open()) as store:
                return function(store)

        return await trio.to_thread.run_sync(call, limiter=self._readers)

    async def status(self) -> Snapshot | None:
        """None where no run has left one."""
        async with self._asking:
            if trio.current_time() >= self._status_due_s:
                snapshot = await trio.to_thread.run_sync(inquire, self.folder, abandon_on_cancel=True)
                self._status = snapshot if snapshot.running or snapshot.taken_ns is not None else None
                self._status_due_s = trio.current_time() + STATUS_FRESH_S
            return self._status

    async def cursor(self) -> tuple[str, int] | None:
        """None while there is no store to read."""
        async with self._looking:
            if trio.current_time() >= self._cursor_due_s:
                try:
                    self._cursor = await self.read(cursor_of)
                except (Refused, InputError, sqlite3.DatabaseError):
                    self._cursor = None
                self._cursor_due_s = trio.current_time() + CURSOR_FRESH_S
            return self._cursor

    def edited(self) -> None:
        """Have the result files brought up to date, unless a boss will do so. Returns at once, in any thread."""
        with self._exporting:
            self._export_due = not self._under_boss
            if self._export_due and self._exporter is None:
                self._exporter = threading.Thread(target=self._export)
                self._exporter.start()

    def close(self) -> None:
        """Blocks until the result files hold the last edit."""
        if exporter := self._exporter:
            exporter.join()
        if self._scratch:
            self._scratch.cleanup()

    def _export(self) -> None:
        while True:
            with self._exporting:
                if not self._export_due:
                    self._exporter = None
                    return
                self._export_due = False
            with suppress(InputError), claim_output(self.folder):  # refused while a run has the folder
                try:
                    export(self.folder)
                except Exception as error:
                    _log.error("the edit is stored, but the result files could not be rewritten: %s", error)

    def _upgraded_copy(self) -> Path:
        path = self.folder / STORE_NAME
        with self._copying:
            self._scratch = self._scratch or TemporaryDirectory(prefix="asp-")
            copy, status = Path(self._scratch.name, STORE_NAME), path.stat()
            if self._copied != (version := (status.st_ino, status.st_mtime_ns)):
                with closing(_connection(path, False)) as source, closing(sqlite3.connect(copy)) as target:
                    source.backup(target)
                try:
                    Store(copy).close()
                except InputError as error:
                    raise InputError(str(error).replace(str(copy), str(path))) from None
                self._copied = version
            return copy
