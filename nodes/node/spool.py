"""A node's batches on disk, from before they are sent until the boss has committed them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from nodes.database import Database, Format, WriteFailed
from nodes.link.messages import START_OF_TIME_NS, Batch, Fault, Greeting, Hello, Setup, decode, encode
from nodes.node.strand import Warmup
from pipeline.errors import InputError
from pipeline.records import ChannelId, Report

# A frame is kept as it is sent, so a new wire version is a new spool version too.
FORMAT = Format(
    "spool",
    application_id=int.from_bytes(b"ASPs"),
    schema="CREATE TABLE batches (sequence INTEGER PRIMARY KEY, complete_ns INTEGER NOT NULL, frame BLOB NOT NULL);",
)
CAPACITY_BYTES = 256 * 10**6
"""About a week of 16 channels at 100 Hz."""
REPORTS_A_BATCH = 2000
"""Keeps a batch far below the largest message."""


class Positions(Struct, frozen=True):
    """Where the sources of a live node resume: every report before these times has been spooled."""

    sensors: dict[ChannelId, int] = {}
    warmups: dict[ChannelId, Warmup] = {}
    recorded: dict[str, int] = {}
    """Of its files and simulators, by a digest."""
    arrays: dict[str, int] = {}


class SpoolStatistics(Struct, frozen=True):
    batches: int
    size_bytes: int
    capacity_bytes: int
    lost_reports: int
    """For want of room, since the spool was made."""
    trouble: str


class Spool(Database):
    """What was spooled from other `inputs` is discarded: it was read from files or simulated, and can be again.

    A live node's batches are never discarded, and its mark may fall back.
    """

    def __init__(self, path: Path, inputs: str, capacity_bytes: int = CAPACITY_BYTES) -> None:
        super().__init__(path, FORMAT)
        self._unswept = False  # acknowledged batches are still on disk
        self._capacity_bytes, self.live = capacity_bytes, inputs == Hello.LIVE
        if not self.live:
            self.relax()
        if (before := self._fact("inputs", str)) != inputs:
            if before == Hello.LIVE and self._holds_reports():
                self.close()
                raise InputError(
                    f"{path}: holds live reports that the boss has not taken; run the live topology until it has, "
                    "choose another output folder, or delete this file to give them up"
                )
            with self._writing():
                self._sql.execute("DELETE FROM batches")
                self._sql.execute("DELETE FROM facts")
                self._keep(inputs=inputs, acknowledged=(0, START_OF_TIME_NS))
        self.setup = self._fact("setup", Setup)
        """What the boss last said to work with."""
        self.positions = self._fact("positions", Positions) or Positions()
        self.lost_reports = self._fact("lost_reports", int) or 0
        first, self._acknowledged_ns = self._fact("acknowledged", tuple[int, int]) or (0, START_OF_TIME_NS)
        query = "SELECT count(*), total(length(frame)), coalesce(max(complete_ns), ?) FROM batches"
        count, size_bytes, complete_ns = self._sql.execute(query, (self._acknowledged_ns,)).fetchone()
        self._size_bytes = int(size_bytes)
        self.sequences = range(first, first + count)
        """Of the batches that wait."""
        self.complete_ns: int = complete_ns
        """Every report before this is here or in the store."""

    def _holds_reports(self) -> bool:
        batches = (decode(frame, Counter()) for (frame,) in self._sql.execute("SELECT frame FROM batches"))
        return any(isinstance(batch, Batch) and batch.reports for batch in batches)

    def keep_losses(self) -> None:
        """Raises `WriteFailed`."""
        if self.lost_reports != (self._fact("lost_reports", int) or 0):
            with self._writing():
                self._keep(lost_reports=self.lost_reports)

    @property
    def fill(self) -> float:
        """The share of its capacity that is taken."""
        return self._size_bytes / self._capacity_bytes

    @property
    def full(self) -> bool:
        return self.fill >= 1

    def fits(self, greeting: Greeting) -> bool:
        """Whether the work so far was done as this boss wants, and it still has all that can be read again."""
        return greeting.setup == self.setup and (self.live or greeting.complete_ns >= self._acknowledged_ns)

    def start_over(self, greeting: Greeting) -> None:
        """Take the new setup. Unless live, also discard what waits, and go on from where the boss's store ends."""
        if self.live:
            self.setup = greeting.setup  # also if it cannot be written
            with self._writing():
                self._keep(setup=greeting.setup)
            return
        with self._writing():
            self._sql.execute("DELETE FROM batches")
            self._keep(setup=greeting.setup, acknowledged=(self.sequences.stop, greeting.complete_ns))
        self.setup, self._size_bytes = greeting.setup, 0
        self.sequences = range(self.sequences.stop, self.sequences.stop)
        self.complete_ns = self._acknowledged_ns = greeting.complete_ns

    def append(
        self,
        reports: Sequence[Report],
        complete_ns: int,
        faults: Sequence[Fault] = (),
        positions: Positions | None = None,
    ) -> None:
        complete_ns = complete_ns if self.live else max(complete_ns, self.complete_ns)
        rows = []
        starts = range(0, len(reports) or 1, REPORTS_A_BATCH)
        for sequence, start in enumerate(starts, self.sequences.stop):
            last = start == starts[-1]
            mark_ns, named = (complete_ns, tuple(faults)) if last else (min(complete_ns, self.complete_ns), ())
            batch = Batch(sequence, mark_ns, tuple(reports[start : start + REPORTS_A_BATCH]), named)
            rows.append((sequence, mark_ns, encode(batch)))
        with self._writing():
            if self._unswept:
                self._sweep()
            self._sql.executemany("INSERT INTO batches VALUES (?, ?, ?)", rows)
            if positions:
                self._keep(positions=positions, lost_reports=self.lost_reports)
        self.sequences = range(self.sequences.start, self.sequences.stop + len(rows))
        self.complete_ns, self.positions, self._unswept = complete_ns, positions or self.positions, False
        self._size_bytes += sum(len(frame) for _, _, frame in rows)

    def frame(self, sequence: int) -> bytes:
        return bytes(self._one("SELECT frame FROM batches WHERE sequence = ?", sequence))

    def drop_through(self, sequence: int) -> bool:
        """Forget what the boss has committed, and say whether that was news."""
        if sequence not in self.sequences:
            return False
        query = "SELECT total(length(frame)), max(complete_ns) FROM batches WHERE sequence BETWEEN ? AND ?"
        size_bytes, complete_ns = self._sql.execute(query, (self.sequences.start, sequence)).fetchone()
        keeps_up = self.live and len(self.sequences) == 1
        self.sequences, self._acknowledged_ns = range(sequence + 1, self.sequences.stop), complete_ns
        self._size_bytes, self._unswept = self._size_bytes - int(size_bytes), True
        # Last, so that the link goes on where a full disk refuses even this. The next success makes up for it.
        if not keeps_up:  # else the next batch's commit will do; a kill before that only sends this one twice
            with self._writing():
                self._sweep()
            self._unswept = False
        return True

    def _sweep(self) -> None:
        self._sql.execute("DELETE FROM batches WHERE sequence < ?", (self.sequences.start,))
        self._keep(acknowledged=(self.sequences.start, self._acknowledged_ns))

    def close(self) -> None:
        if self._unswept:
            with suppress(WriteFailed), self._writing():
                self._sweep()
            self._unswept = False
        super().close()

    def statistics(self) -> SpoolStatistics:
        trouble = self.trouble or (f"{self.path}: the spool is full" if self.full and self.live else "")
        return SpoolStatistics(len(self.sequences), self._size_bytes, self._capacity_bytes, self.lost_reports, trouble)
