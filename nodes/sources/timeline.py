"""One channel's stretches from any number of files, joined on one grid of sample times and cut into packets."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from msgspec import Struct

from nodes.formats.pieces import Chunk, Parts, Samples, Stretch, Warn
from nodes.formats.times import format_time
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Floats, Packet, Tick

SEAM_SAMPLES = 16
"""Overlapping data is taken for the same if so many samples agree where one of them ends."""
MOST_AT_ONCE = 32
"""Overlapping stretches of a channel. Each is compared with every other."""


class Piece(Struct, frozen=True, eq=False):
    """A stretch, and where its samples are."""

    stretch: Stretch
    path: Path
    chunk: Chunk
    number: int
    """Among the chunk's stretches."""

    @property
    def due_ns(self) -> int:
        """The earliest that its first sample can fall, once it is joined to what came before."""
        return self.stretch.start_ns - int(NS_PER_S / self.stretch.rate_hz / 2) - 1


def name_pileup(piece: Piece, topic: str, warn: Warn) -> None:
    cause = f"left out records of {piece.stretch.channel} where over {MOST_AT_ONCE} claim the same time"
    warn(topic, f"{piece.path}: {cause}, first at {format_time(piece.stretch.start_ns)}")


class _Grid:
    """Sample times in whole numbers, so that they are the same however the data is cut."""

    def __init__(self, start_ns: int, rate_hz: float) -> None:
        self.start_ns, self.rate_hz = start_ns, rate_hz
        self.first = 0  # samples before this index belong to another grid's time
        self._samples, seconds = rate_hz.as_integer_ratio()
        self._span_ns = seconds * NS_PER_S

    def time_ns(self, index: int) -> int:
        return self.start_ns + (2 * index * self._span_ns + self._samples) // (2 * self._samples)

    def index_from(self, time_ns: int) -> int:
        """Of the first sample at or after a time."""
        return -((1 - 2 * (time_ns - self.start_ns)) * self._samples // (2 * self._span_ns))

    def place(self, stretch: Stretch) -> int | None:
        """The index of its first sample; None if its rate takes it further than half a sample from the grid."""
        position = (stretch.start_ns - self.start_ns) * self._samples / self._span_ns
        index = round(position)
        slip = stretch.count * (self.rate_hz / stretch.rate_hz - 1)
        return index if abs(position - index + slip) <= 0.5 else None


class _Strand:
    """Pieces that follow each other without gap or overlap."""

    def __init__(self, grid: _Grid, first: int) -> None:
        self.grid = grid
        self.sent = self.end = first
        self.path: Path | None = None
        self.pieces: deque[tuple[int, Piece]] = deque()
        self.runs: list[tuple[int, Samples]] = []
        """Of the last cut, each with its index."""
        self._parts: Parts | None = None  # of the first piece
        self._tail: list[tuple[int, Samples]] = []  # what came before them

    def append(self, first: int, piece: Piece) -> None:
        self.pieces.append((first, piece))
        self.end, self.path = first + piece.stretch.count, piece.path

    def cut(self, until_ns: int, load: Callable[[Piece], Parts]) -> None:
        """Take the unbroken samples not yet sent as the next `runs`."""
        if self.runs:
            self._tail = [(self.sent - SEAM_SAMPLES, self.before(self.sent))]
        stop = min(self.grid.index_from(until_ns), self.end)
        runs: list[tuple[int, list[Samples]]] = []
        follows = None
        while self.sent < stop:
            first, piece = self.pieces[0]
            if self._parts is None:
                self._parts = load(piece)
            for offset, samples in self._parts:
                start = first + offset
                low, high = max(self.sent, start), min(stop, start + len(samples))
                if low < high:
                    if low != follows:
                        runs.append((low, []))
                    runs[-1][1].append(samples[low - start : high - start])
                    follows = high
            self.sent = min(stop, first + piece.stretch.count)
            if self.sent == first + piece.stretch.count:
                self.pieces.popleft()
                self._parts = None
        self.runs = [(index, np.concatenate(arrays) if len(arrays) > 1 else arrays[0]) for index, arrays in runs]

    def before(self, stop: int) -> Floats:
        """Its samples just before an index in the last cut; NaN where it has none."""
        found, first = np.full(SEAM_SAMPLES, np.nan), stop - SEAM_SAMPLES
        for index, samples in (*self._tail, *self.runs):
            low, high = max(first, index), min(stop, index + len(samples))
            if low < high:
                found[low - first : high - first] = samples[low - index : high - index]
        return found

    def without(self, seams: list[int]) -> Iterator[tuple[int, Samples]]:
        """Its runs, less the samples at these rising indices."""
        for index, samples in self.runs:
            first, stop = index, index + len(samples)
            for seam in (*(each for each in seams if index <= each < stop), stop):
                if first < seam:
                    yield first, samples[first - index : seam - index]
                first = seam + 1


class Timeline:
    """Where data overlaps, what began first comes first in every slice, and the rest follows on the same grid.

    Where overlapping data differs, as after a clock has stepped back, the sample after the end of either is left out.
    Joined, they would make a jump that is picked as an onset, and at a leap second on all stations at once.
    """

    def __init__(self, channel: ChannelId, load: Callable[[Piece], Parts], warn: Warn) -> None:
        self._channel, self._load, self._warn = channel, load, warn
        self._strands: list[_Strand] = []
        self._furthest: _Strand | None = None

    def add(self, piece: Piece) -> None:
        """Pieces come in order of `due_ns`, and before any cut beyond it."""
        last = self._furthest
        first = last.grid.place(piece.stretch) if last else None
        if last and first is not None and first <= last.end:
            crowded = sum(each.grid is last.grid and each.end > first for each in self._strands) >= MOST_AT_ONCE
            # A copy in another file may end at the same sample. Staying with one file keeps to one version of the data.
            ending = [each for each in (*self._strands, last) if each.grid is last.grid and each.end == first]
            ending.sort(key=lambda each: each.path != piece.path)
            if crowded and not ending:
                name_pileup(piece, f"{self._channel} pileup", self._warn)
                if first + piece.stretch.count > last.end:
                    last.append(first, piece)  # only what reaches beyond is cut from it
                return
            strand = ending[0] if ending else _Strand(last.grid, max(first, last.grid.first))
        else:
            grid, first = self._new_grid(piece), 0
            strand = _Strand(grid, grid.first)
        if strand.sent >= first + piece.stretch.count:
            return
        strand.append(first, piece)
        if strand not in self._strands:
            self._strands.append(strand)
        if last is None or strand.grid is not last.grid or strand.end > last.end:
            self._furthest = strand

    def _new_grid(self, piece: Piece) -> _Grid:
        """Two rates at once have no common order, so the slower gives way. One garbled header can claim hours."""
        stretch, last = piece.stretch, self._furthest
        grid = _Grid(stretch.start_ns, stretch.rate_hz)
        if last is None or (last_ns := last.grid.time_ns(last.end - 1)) < stretch.start_ns:
            return grid
        if stretch.rate_hz > last.grid.rate_hz:
            for strand in self._strands:
                strand.end = min(strand.end, strand.grid.index_from(stretch.start_ns))
            self._strands = [strand for strand in self._strands if strand.sent < strand.end]
        else:
            grid.first = grid.index_from(last_ns + 1)
        slower, faster = sorted((stretch.rate_hz, last.grid.rate_hz))
        cause = f"left out {self._channel} at {slower:g} Hz where it overlaps data at {faster:g} Hz"
        self._warn(f"{self._channel} rates", f"{piece.path}: {cause}, first at {format_time(stretch.start_ns)}")
        return grid

    @property
    def next_ns(self) -> int | None:
        """The time of the first sample that was added and not yet cut."""
        return min((each.grid.time_ns(each.sent) for each in self._strands if each.sent < each.end), default=None)

    def cut(self, until_ns: int) -> list[Packet]:
        for strand in self._strands:
            strand.cut(until_ns, self._load)
        ended = [strand for strand in self._strands if strand.end < strand.grid.index_from(until_ns)]
        seams = sorted((each for each in ended if self._differs(each)), key=lambda each: each.end)
        packets = [
            Packet(self._channel, strand.grid.time_ns(index), strand.grid.rate_hz, samples)
            for strand in self._strands
            for index, samples in strand.without([each.end for each in seams if each.grid is strand.grid])
        ]
        self._strands = [strand for strand in self._strands if strand not in ended]
        for strand in ended:
            strand.runs = []
        return sorted(packets, key=lambda packet: packet.start_ns)

    def _differs(self, ended: _Strand) -> bool:
        """Flat samples only fill a gap in one version, and are no other data."""
        own = ended.before(ended.end)
        others = (each.before(ended.end) for each in self._strands if each.grid is ended.grid and each is not ended)
        differing = (each for each in others if ((each < own) | (each > own)).any())
        return any(not (each == each[0]).all() for each in differing) and not (own == own[0]).all()


def play(
    pieces: Iterator[Piece], timelines: Mapping[ChannelId, Timeline], step_s: float
) -> Iterator[tuple[list[Packet], Tick]]:
    """The batches of a source, from its pieces in order of `due_ns`. Steps without data are passed over."""
    step_ns = max(1, round(step_s * NS_PER_S))
    piece = next(pieces, None)
    next_ns: int | None = piece.due_ns if piece else 0
    while next_ns is not None:
        until_ns = min((next_ns // step_ns + 1) * step_ns, END_OF_TIME_NS)
        while piece and piece.due_ns < until_ns:
            timelines[piece.stretch.channel].add(piece)
            piece = next(pieces, None)
        packets = [packet for timeline in timelines.values() for packet in timeline.cut(until_ns)]
        times_ns = [time_ns for timeline in timelines.values() if (time_ns := timeline.next_ns) is not None]
        next_ns = min([*times_ns, piece.due_ns] if piece else times_ns, default=None)
        if packets or next_ns is None:
            yield packets, Tick(END_OF_TIME_NS if next_ns is None else until_ns)
