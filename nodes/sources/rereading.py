"""Any span of indexed waveforms, decoded again."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from nodes.formats.pieces import Chunk, Parts, Warn, decode
from nodes.sources.timeline import Piece
from pipeline.records import NS_PER_S, Packet

_HELD_BYTES_A_CHANNEL = 1 << 19  # a few chunks
_LEAST_HELD_BYTES = 1 << 26
_RECENT_BYTES = 48 << 20


class Intervals:
    """Finds which of many spans meet a given one."""

    def __init__(self, spans_ns: Sequence[tuple[int, int]]) -> None:
        self._starts_ns, self._ends_ns = np.array(spans_ns, np.int64).reshape(-1, 2).T.copy()

    def meeting(self, start_ns: int, end_ns: int) -> list[int]:
        found: list[int] = np.flatnonzero((self._starts_ns < end_ns) & (self._ends_ns > start_ns)).tolist()
        return found


class Recent:
    """Chunks that were decoded for picking, as a cut-out mostly follows soon. Two threads may share it."""

    def __init__(self) -> None:
        self._lock, self._size_bytes = threading.Lock(), 0
        self._chunks: dict[int, tuple[Chunk, list[Parts], int]] = {}  # holding the chunk keeps its id in use

    def keep(self, chunk: Chunk, decoded: list[Parts]) -> None:
        """If there is room. The oldest are wanted first, so they stay."""
        end_ns = max((each.end_ns for each in chunk.stretches if each.rate_hz), default=0)
        own_bytes = size_bytes(decoded)
        with self._lock:
            if id(chunk) not in self._chunks and self._size_bytes + own_bytes <= _RECENT_BYTES:
                self._chunks[id(chunk)] = chunk, decoded, end_ns
                self._size_bytes += own_bytes

    def take(self, chunk: Chunk) -> list[Parts]:
        """Empty if it is not here."""
        with self._lock:
            _, decoded, _ = self._chunks.pop(id(chunk), (chunk, [], 0))
            self._size_bytes -= size_bytes(decoded)
        return decoded

    def forget(self, before_ns: int) -> None:
        with self._lock:
            passed = [chunk for chunk, _, end_ns in self._chunks.values() if end_ns <= before_ns]
        for chunk in passed:
            self.take(chunk)


def size_bytes(decoded: list[Parts]) -> int:
    return sum(samples.nbytes for parts in decoded for _, samples in parts)


class Rereader:
    """Holds what it decoded for one span until the next, which mostly lies in the same chunks."""

    def __init__(self, pieces: Sequence[Piece], warn: Warn, recent: Recent | None = None) -> None:
        self._pieces, self._warn = sorted(pieces, key=lambda piece: piece.stretch.channel), warn
        self._recent = recent or Recent()
        self._spans = Intervals([(piece.stretch.start_ns, piece.stretch.end_ns) for piece in self._pieces])
        channels = {piece.stretch.channel for piece in pieces}
        self._most_bytes = max(_LEAST_HELD_BYTES, _HELD_BYTES_A_CHANNEL * len(channels))
        self._held: dict[int, tuple[list[Parts], int]] = {}  # with their size, by the id of the chunk
        self._held_bytes = 0

    def cut(self, start_ns: int, end_ns: int) -> Iterator[Packet]:
        """In order of channel. They may overlap, and reach beyond the span."""
        pieces = [self._pieces[index] for index in self._spans.meeting(start_ns, end_ns)]
        self._recent.forget(start_ns)
        for key in self._held.keys() - {id(piece.chunk) for piece in pieces}:
            self._held_bytes -= self._held.pop(key)[1]
        for piece in pieces:
            stretch = piece.stretch
            for first, samples in self._decoded(piece.chunk)[piece.number]:
                time_ns = stretch.start_ns + round(first * NS_PER_S / stretch.rate_hz)
                yield Packet(stretch.channel, time_ns, stretch.rate_hz, samples)

    def _decoded(self, chunk: Chunk) -> list[Parts]:
        if id(chunk) not in self._held:
            while self._held_bytes > self._most_bytes:
                self._held_bytes -= self._held.popitem()[1][1]
            decoded = self._recent.take(chunk) or decode(chunk, self._warn)
            own_bytes = size_bytes(decoded)
            self._held[id(chunk)] = decoded, own_bytes
            self._held_bytes += own_bytes
        return self._held[id(chunk)][0]


def pieces_of(chunks: Iterable[Chunk], path: Path) -> list[Piece]:
    """Those that hold samples."""
    return [
        Piece(stretch, path, chunk, number)
        for chunk in chunks
        for number, stretch in enumerate(chunk.stretches)
        if stretch.rate_hz
    ]
