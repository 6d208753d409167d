"""A node's batches on disk, from before they are sent until the boss has committed them."""

from collections.abc import Sequence
from pathlib import Path

from msgspec import Struct

from nodes.database import Database, Format
from nodes.link.messages import START_OF_TIME_NS, Batch, Fault, Greeting, Setup, encode
from pipeline.records import Report

# A frame is kept as it is sent, so a new wire version is a new spool version too.
FORMAT = Format(
    "spool",
    application_id=int.from_bytes(b"ASPs"),
    version=1,
    schema="CREATE TABLE batches (sequence INTEGER PRIMARY KEY, complete_ns INTEGER NOT NULL, frame BLOB NOT NULL);",
)
CAPACITY_BYTES = 256 * 2**20
"""About a week of 16 channels at 100 Hz."""
REPORTS_A_BATCH = 2000
"""Keeps a batch far below the largest message."""


class SpoolStatistics(Struct, frozen=True):
    batches: int
    size_bytes: int
    complete_ns: int
    acknowledged_ns: int


class Spool(Database):
    """What was spooled from other `inputs` is discarded: it was read from files or simulated, and can be again."""

    def __init__(self, path: Path, inputs: str, capacity_bytes: int = CAPACITY_BYTES) -> None:
        super().__init__(path, FORMAT)
        self._capacity_bytes = capacity_bytes
        if self._fact("inputs", str) != inputs:
            with self._sql:
                self._sql.execute("DELETE FROM batches")
                self._sql.execute("DELETE FROM facts")
                self._keep(inputs=inputs, acknowledged=(0, START_OF_TIME_NS))
        self.setup = self._fact("setup", Setup)
        """What the boss last said to work with."""
        first, self._acknowledged_ns = self._fact("acknowledged", tuple[int, int]) or (0, START_OF_TIME_NS)
        query = "SELECT count(*), total(length(frame)), coalesce(max(complete_ns), ?) FROM batches"
        count, size_bytes, complete_ns = self._sql.execute(query, (self._acknowledged_ns,)).fetchone()
        self._size_bytes = int(size_bytes)
        self.sequences = range(first, first + count)
        """Of the batches that wait."""
        self.complete_ns: int = complete_ns
        """Every report before this is here or in the store."""

    @property
    def full(self) -> bool:
        return self._size_bytes >= self._capacity_bytes

    def fits(self, greeting: Greeting) -> bool:
        """Whether the work so far was done as this boss wants, and it still has all that it acknowledged."""
        return greeting.setup == self.setup and greeting.complete_ns >= self._acknowledged_ns

    def start_over(self, greeting: Greeting) -> None:
        """Discard what waits, and go on from where the boss's store ends."""
        with self._sql:
            self._sql.execute("DELETE FROM batches")
            self._keep(setup=greeting.setup, acknowledged=(self.sequences.stop, greeting.complete_ns))
        self.setup, self._size_bytes = greeting.setup, 0
        self.sequences = range(self.sequences.stop, self.sequences.stop)
        self.complete_ns = self._acknowledged_ns = greeting.complete_ns

    def append(self, reports: Sequence[Report], complete_ns: int, faults: Sequence[Fault] = ()) -> None:
        complete_ns = max(complete_ns, self.complete_ns)
        rows = []
        starts = range(0, len(reports) or 1, REPORTS_A_BATCH)
        for sequence, start in enumerate(starts, self.sequences.stop):
            mark_ns, named = (complete_ns, tuple(faults)) if start == starts[-1] else (self.complete_ns, ())
            batch = Batch(sequence, mark_ns, tuple(reports[start : start + REPORTS_A_BATCH]), named)
            rows.append((sequence, mark_ns, encode(batch)))
        with self._sql:
            self._sql.executemany("INSERT INTO batches VALUES (?, ?, ?)", rows)
        self.sequences = range(self.sequences.start, self.sequences.stop + len(rows))
        self.complete_ns = complete_ns
        self._size_bytes += sum(len(frame) for _, _, frame in rows)

    def frame(self, sequence: int) -> bytes:
        return bytes(self._one("SELECT frame FROM batches WHERE sequence = ?", sequence))

    def drop_through(self, sequence: int) -> bool:
        """Forget what the boss has committed, and say whether that was news."""
        if sequence not in self.sequences:
            return False
        query = "SELECT total(length(frame)), max(complete_ns) FROM batches WHERE sequence <= ?"
        size_bytes, complete_ns = self._sql.execute(query, (sequence,)).fetchone()
        with self._sql:
            self._sql.execute("DELETE FROM batches WHERE sequence <= ?", (sequence,))
            self._keep(acknowledged=(sequence + 1, complete_ns))
        self.sequences, self._acknowledged_ns = range(sequence + 1, self.sequences.stop), complete_ns
        self._size_bytes -= int(size_bytes)
        return True

    def statistics(self) -> SpoolStatistics:
        return SpoolStatistics(len(self.sequences), self._size_bytes, self.complete_ns, self._acknowledged_ns)
