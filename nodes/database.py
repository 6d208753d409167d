"""Versioned SQLite files with one writing process: what the store and the spools are made of."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from nodes.link.messages import pack
from pipeline.errors import InputError

Value = TypeVar("Value")


class Format(Struct, frozen=True):
    name: str
    application_id: int
    version: int
    schema: str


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


class Database:
    """A connection, for one thread. A missing file is made; a foreign or newer one is refused untouched."""

    def __init__(self, path: Path, form: Format) -> None:
        try:
            self._sql = sqlite3.connect(path, timeout=60)
            try:
                self._prepare(path, form)
            except BaseException:
                self._sql.close()
                raise
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path}: cannot be opened as an ASP {form.name}: {error}") from None

    def _prepare(self, path: Path, form: Format) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            self._sql.executescript(
                f"""PRAGMA journal_mode = WAL; BEGIN;
                PRAGMA application_id = {form.application_id}; PRAGMA user_version = {form.version};
                CREATE TABLE facts (name TEXT PRIMARY KEY, record BLOB NOT NULL); {form.schema} COMMIT;"""
            )
        if self._one("PRAGMA application_id") != form.application_id:
            raise InputError(f"{path}: not an ASP {form.name}; move it away or choose another output folder")
        if (version := self._one("PRAGMA user_version")) != form.version:
            raise InputError(
                f"{path}: this {form.name} has format version {version} and this ASP reads version {form.version}; "
                "upgrade ASP or choose another output folder"
            )
        self._sql.execute("PRAGMA synchronous = FULL")  # a commit outlives a power cut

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
