"""Versioned SQLite files that several processes may write: what the store and the spools are made of."""

import errno
import fcntl
import logging
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from nodes.link.messages import pack
from pipeline.errors import InputError

_log = logging.getLogger(__name__)

Value = TypeVar("Value")

REMIND_EVERY_S = 300.0
_FEW_BYTES = 2**16  # less than SQLite needs to open a file in WAL mode
_LOG_BYTES = 16 * 2**20  # what the write-ahead log shrinks back to


class WriteFailed(OSError):
    """The disk is full or failing. The transaction was undone, and the file is sound."""


class Format(Struct, frozen=True):
    name: str
    application_id: int
    schema: str
    """Of version 1."""
    upgrades: tuple[str, ...] = ()
    """Each leads to the next version. A new file goes through them all, so they cannot rot."""

    @property
    def version(self) -> int:
        return 1 + len(self.upgrades)


@contextmanager
def claim(folder: Path, taken: str) -> Iterator[None]:
    """Make a folder and hold it, or raise `InputError(taken)`. The system lets go when the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder for output: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(taken) from None
        yield
    finally:
        os.close(descriptor)


def _is_full(folder: Path) -> bool:
    return folder.is_dir() and shutil.disk_usage(folder).free < _FEW_BYTES


class Database:
    """A connection, for one thread. A missing file is made, an older one upgraded, and any other refused untouched."""

    def __init__(self, path: Path, form: Format) -> None:
        self.path = path
        self.trouble = ""
        """Why the last write failed, if it did."""
        self._remind_at_s = 0.0
        try:
            self._sql = self._connect(path)
            try:
                self._prepare(path, form)
            except BaseException:
                self._sql.close()
                raise
        except sqlite3.DatabaseError as error:
            if isinstance(error, sqlite3.OperationalError) and _is_full(path.parent):
                raise WriteFailed(errno.ENOSPC, "the disk is full", str(path)) from None
            raise InputError(f"{path}: cannot be opened as an ASP {form.name}: {error}") from None

    def _connect(self, path: Path) -> sqlite3.Connection:
        return sqlite3.connect(path, timeout=60)

    def _prepare(self, path: Path, form: Format) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            self._sql.executescript(
                f"""PRAGMA journal_mode = WAL; BEGIN;
                PRAGMA application_id = {form.application_id}; PRAGMA user_version = 1;
                CREATE TABLE facts (name TEXT PRIMARY KEY, record BLOB NOT NULL); {form.schema} COMMIT;"""
            )
        if self._one("PRAGMA application_id") != form.application_id:
            raise InputError(f"{path}: not an ASP {form.name}; move it away or choose another output folder")
        if not 1 <= (version := self._one("PRAGMA user_version")) <= form.version:
            raise InputError(
                f"{path}: this {form.name} has format version {version} and this ASP reads version {form.version}; "
                "upgrade ASP or choose another output folder"
            )
        self._sql.execute("PRAGMA journal_mode = WAL")  # a backup comes back without it
        self._sql.execute("PRAGMA synchronous = FULL")  # a commit outlives a power cut
        self._sql.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
        if steps := "".join(form.upgrades[version - 1 :]):
            try:
                self._sql.executescript(f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {form.version}; COMMIT;")
            except sqlite3.OperationalError:
                self._sql.rollback()
                if self._one("PRAGMA user_version") != form.version:  # else another process was quicker
                    raise

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """One transaction, in which no other writer changes what was read. Raises `WriteFailed`."""
        try:
            with self._sql:
                if not self._sql.in_transaction:
                    self._sql.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.OperationalError as error:
            full = error.sqlite_errorcode == sqlite3.SQLITE_FULL
            if not full and error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY):
                raise
            cause = "the disk is full" if full else f"the disk is full or failing ({error})"
            self.trouble = f"{self.path}: {cause}"
            raise WriteFailed(errno.ENOSPC, cause, str(self.path)) from None
        self.trouble = ""

    def relax(self) -> None:
        """Where all can be made again from files: a power cut may then undo the last commits, and still harms none."""
        self._sql.execute("PRAGMA synchronous = NORMAL")

    def name_trouble(self, consequence: str) -> None:
        """For a caller that carries on after `WriteFailed`. Says so now and then."""
        if time.monotonic() >= self._remind_at_s:
            self._remind_at_s = time.monotonic() + REMIND_EVERY_S
            _log.error("%s; %s", self.trouble, consequence)

    def close(self) -> None:
        self._sql.close()

    def _one(self, query: str, *values: object) -> Any:
        row = self._sql.execute(query, values).fetchone()
        return None if row is None else row[0]

    def _fact(self, name: str, kind: type[Value]) -> Value | None:
        record = self._one("SELECT record FROM facts WHERE name = ?", name)
        return None if record is None else msgspec.msgpack.decode(record, type=kind)

    def _keep(self, **facts: object) -> None:
        self._sql.executemany("REPLACE INTO facts VALUES (?, ?)", [(name, pack(each)) for name, each in facts.items()])
