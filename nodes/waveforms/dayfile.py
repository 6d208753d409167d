"""One channel's day in the ring: an SDS file, and what is known of its content."""

import os
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nodes.formats import miniseed
from nodes.formats.pieces import Tail, Warn
from nodes.sources.rereading import Rereader, pieces_of
from nodes.waveforms.trimming import half_sample_ns, trimmed
from pipeline.records import Packet

_BLOCK_BYTES = 1 << 14


class Block(NamedTuple):
    """Whole records, and the times that they lie between."""

    offset: int
    size: int
    start_ns: int
    end_ns: int


class DayFile:
    """Its methods block, and raise OSError. A torn last record is cut off when it is opened."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self.path, self._warn = path, warn
        self.size_bytes = 0
        self._blocks = array("q")  # flat, as a node has very many
        self._edges_ns: list[int] = []  # the start and the end of each span that has data, in order
        if path.exists():
            for start_ns, end_ns, rate_hz in self._scan():
                self._cover(start_ns, end_ns, rate_hz)
            if path.stat().st_size > self.size_bytes:
                os.truncate(path, self.size_bytes)

    @property
    def blocks(self) -> list[Block]:
        return list(map(Block._make, zip(*(self._blocks[field::4] for field in range(4)), strict=True)))

    @property
    def end_ns(self) -> int | None:
        return self._edges_ns[-1] if self._edges_ns else None

    def lacking(self, packet: Packet) -> Iterator[Packet]:
        """The parts of a packet that are not here yet."""
        edges_ns, slack_ns = self._edges_ns, half_sample_ns(packet.rate_hz)
        first = bisect_right(edges_ns, packet.start_ns) // 2 * 2
        stop = (bisect_left(edges_ns, packet.end_ns) + 1) // 2 * 2
        holes_ns = [packet.start_ns, *edges_ns[first:stop], packet.end_ns]
        for start_ns, end_ns in zip(holes_ns[::2], holes_ns[1::2], strict=True):
            if part := trimmed(packet, start_ns - slack_ns, end_ns - slack_ns):
                yield part

    def append(self, content: bytes, packets: list[Packet]) -> None:
        """The records of these packets: all of them, or none."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with self.path.open("ab") as file:
                file.write(content)
        except OSError:
            if self.path.is_file():
                os.truncate(self.path, self.size_bytes)
            raise
        size_bytes = self.size_bytes + len(content)
        self._scan()
        self.size_bytes = size_bytes
        for packet in packets:
            self._cover(packet.start_ns, packet.end_ns, packet.rate_hz)

    def cut(self, start_ns: int, end_ns: int) -> Iterator[Packet]:
        """They may reach beyond the span."""
        blocks = np.array(self._blocks, np.int64).reshape(-1, 4)
        for offset, size, _, _ in blocks[(blocks[:, 2] < end_ns) & (start_ns < blocks[:, 3])].tolist():
            chunks = miniseed.index(self.path, self._warn, Tail(offset, offset + size, True))
            yield from Rereader(pieces_of(chunks, self.path), self._warn).cut(start_ns, end_ns)

    def shed(self, until_ns: int) -> int:
        """Drop the blocks that end by a time, and return the size that is left. This object is then of no more use.

        The rest moves up within the file, which needs no room. A crash meanwhile leaves some twice, and loses none.
        """
        size_bytes = 0
        with self.path.open("r+b") as file:
            for block in self.blocks:
                if block.end_ns > until_ns:
                    if block.offset != size_bytes:
                        file.seek(block.offset)
                        content = file.read(block.size)
                        file.seek(size_bytes)
                        file.write(content)
                    size_bytes += block.size
            file.flush()
            os.fsync(file.fileno())
            file.truncate(size_bytes)
        return size_bytes

    def _scan(self) -> list[tuple[int, int, float]]:
        """Take in the sound records beyond those that are known, and return their spans and rates."""
        spans, blocks = [], self._blocks
        for chunk in miniseed.index(self.path, self._warn, Tail(self.size_bytes, self.path.stat().st_size, True)):
            if found := [(each.start_ns, each.end_ns, each.rate_hz) for each in chunk.stretches if each.rate_hz]:
                spans += found
                block = Block(chunk.offset, chunk.size, min(each[0] for each in found), max(each[1] for each in found))
                if blocks and blocks[-3] < _BLOCK_BYTES and blocks[-4] + blocks[-3] == chunk.offset:
                    offset, size, start_ns, end_ns = blocks[-4:]
                    block = Block(offset, size + block.size, min(start_ns, block.start_ns), max(end_ns, block.end_ns))
                    del blocks[-4:]
                blocks.extend(block)
                self.size_bytes = chunk.offset + chunk.size
        return spans

    def _cover(self, start_ns: int, end_ns: int, rate_hz: float) -> None:
        edges_ns, slack_ns = self._edges_ns, half_sample_ns(rate_hz)
        first = bisect_left(edges_ns, start_ns - slack_ns) // 2 * 2
        stop = (bisect_right(edges_ns, end_ns + slack_ns) + 1) // 2 * 2
        met_ns = [start_ns, end_ns, *edges_ns[first:stop]]
        edges_ns[first:stop] = min(met_ns), max(met_ns)
