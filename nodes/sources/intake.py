"""From the files that have changed in a folder to the samples that are new, in order of data time."""

import re
import time
import zlib
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from functools import lru_cache
from pathlib import Path

from msgspec import Struct

from nodes.formats.pieces import Parts, Stretch, Tail
from nodes.formats.times import DAY_NS, midnight_ns
from nodes.formats.waveforms import FORMAT_NAMES, index_waveforms
from nodes.listing import listing
from nodes.sources import default_step_s
from nodes.sources.bookmark import Bookmark, samples_before, stretch_of
from nodes.sources.files import Decoder, File, Nameless, in_time_order, without_pileups
from nodes.sources.notices import Notices
from nodes.sources.selection import seismic, selected
from nodes.sources.timeline import Piece, Timeline, play
from nodes.sources.watching import Change
from pipeline.codes import location_code
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Packet

_SDS_NAME = re.compile(r"([^.]*)\.([^.]+)\.([^.]*)\.([^.]+)\.D\.(19[7-9]\d|2[01]\d\d)\.([0-3]\d\d)", re.ASCII)
_SPILL_NS = 3600 * NS_PER_S  # how far the records of an SDS file may reach beyond its day
_AHEAD_NS = 10 * NS_PER_S  # data dated further ahead has a wrong time, and must not hide the true data of that time
_PRINT_BYTES = 4096
_INDEXED_PIECES = 25_000  # some 10 MB; files beyond are indexed again when their time comes


class Arrival(Struct, frozen=True):
    change: Change
    old: bool
    """It was there in an earlier run, which has had what lies before `since_ns`."""


class _Read(Struct):
    tail: Tail
    fingerprint: int


class _Timelines(dict[ChannelId, Timeline]):
    def __init__(self, make: Callable[[ChannelId], Timeline]) -> None:
        self._make = make

    def __missing__(self, channel: ChannelId) -> Timeline:
        return self.setdefault(channel, self._make(channel))


class Intake:
    def __init__(
        self, globs: Sequence[str], start_ns: int, since_ns: Mapping[ChannelId, int], had: Bookmark, notices: Notices
    ) -> None:
        self.reads: dict[str, _Read] = {}
        """How far each file has been read. One that is dropped from here is indexed from its start next time."""
        self.lost: set[str] = set()
        """The files that could not be read."""
        self.fronts_ns: dict[ChannelId, int] | None = had.fronts_ns()
        """A stored bookmark lags, so what lies between these and `since_ns` was had. None after the first look."""
        self._selected = lru_cache(1 << 14)(lambda channel: selected(channel, globs))
        self._start_ns, self._since_ns, self._had, self._notices = start_ns, since_ns, had, notices
        self._strays: list[str] = []
        self._nameless = Nameless(notices.warn)

    def batches(self, arrivals: Mapping[str, Arrival]) -> Iterator[list[Packet]]:
        """Slices of a bounded size, and empty ones at least once a file, where the caller may stop. Blocks."""
        files: list[File] = []
        counts: dict[ChannelId, Counter[float]] = defaultdict(Counter)  # of samples, by rate
        indexed = 0
        for name in sorted(arrivals):
            yield []
            arrival, path, day = arrivals[name], Path(name), _sds_day(name)
            if not self._open(arrival.change):
                continue
            if day and day[0] in counts:  # its rate is known, and its name tells when it is due
                files.append(File(day[1] - _SPILL_NS, path, None))
            elif pieces := self._index(path, arrival.old):
                indexed += len(pieces)
                due_ns = min(piece.due_ns for piece in pieces)
                files.append(File(due_ns, path, pieces if indexed <= _INDEXED_PIECES else None))
                for piece in pieces:
                    counts[piece.stretch.channel][piece.stretch.rate_hz] += piece.stretch.count
        step_s = default_step_s([rates.most_common(1)[0][0] for rates in counts.values()])
        queue = deque(sorted(files, key=lambda file: file.due_ns))
        files.clear()
        misplaced: list[Piece] = []
        ordered = in_time_order(queue, lambda path: self._index(path, arrivals[str(path)].old))
        yield from self._play(_rising(ordered, misplaced), step_s)
        yield from self._play(iter(sorted(misplaced, key=lambda piece: piece.due_ns)), step_s)
        if strays := [path for path in self._strays if self._notices.is_new(f"{path} stray")]:
            self._notices.counts["stray files"] += len(strays)
            message = f"left out files that are not {FORMAT_NAMES}: {listing(strays)}"
            self._notices.warn(message, message)
        self._strays.clear()

    def concerns(self, arrival: Arrival) -> bool:
        """False where an SDS name shows that the file need not be opened."""
        if (day := _sds_day(arrival.change.path)) is None:
            return True
        channel, day_ns = day
        return self._wants(channel) and day_ns + DAY_NS + _SPILL_NS > self._from_ns(channel, arrival.old)

    def _from_ns(self, channel: ChannelId, old: bool) -> int:
        return max(self._start_ns, self._since_ns.get(channel.sensor, self._start_ns)) if old else self._start_ns

    def _wants(self, channel: ChannelId) -> bool:
        if not self._selected(channel):
            return False
        if not seismic(channel):
            self._notices.warn(f"{channel} kind", f"left out {channel}, which holds no ground motion")
        return seismic(channel)

    def _takes(self, stretch: Stretch) -> bool:
        return self._wants(stretch.channel) and stretch.rate_hz > 0

    def _open(self, change: Change) -> bool:
        """Settle which bytes of a file to index, if any: the new ones, where it has only grown."""
        before = self.reads.get(change.path)
        if not change.written and (before is None or before.tail.reached >= change.size):
            return False
        try:
            start = 0
            if before and (change.size > before.tail.stop or not change.written):
                same = _fingerprint(change.path, before.tail.stop) == before.fingerprint
                start = before.tail.reached if same else 0
            tail = Tail(start, change.size, change.quiet)
            self.reads[change.path] = _Read(tail, _fingerprint(change.path, change.size))
        except OSError as error:
            self._lose(change.path, error.strerror)
            return False
        self._notices.counts["files"] += before is None
        return change.size > 0

    def _index(self, path: Path, old: bool) -> list[Piece]:
        """The pieces that hold something new."""
        pieces, tail = [], self.reads[str(path)].tail
        try:
            chunks = index_waveforms(path, self._notices.warn, tail)
            if chunks is None and tail.quiet:  # until then, it may be a file that has hardly been begun
                self._strays.append(str(path))
            for chunk in chunks or ():
                for number, stretch in enumerate(chunk.stretches):
                    if self._takes(stretch) and self._is_news(stretch, old):
                        pieces.append(Piece(stretch, path, chunk, number))
                        self._nameless.note(stretch.channel, path)
                    elif stretch.count and not stretch.rate_hz and self._wants(stretch.channel):
                        message = f"{path}: left out records of {stretch.channel} that hold no samples"
                        self._notices.warn(f"{stretch.channel} text", message)
        except OSError as error:
            self._lose(str(path), error.strerror)
        return without_pileups(pieces, self._notices.warn)

    def _is_news(self, stretch: Stretch, old: bool) -> bool:
        from_ns = self._from_ns(stretch.channel, old)
        if from_ns > self._start_ns:  # so that it stays out if the file is renamed or rewritten
            earlier = samples_before(stretch, from_ns)
            self._had.add(Stretch(stretch.channel, stretch.start_ns, stretch.rate_hz, earlier), END_OF_TIME_NS)
        elif self.fronts_ns is not None and (since_ns := self._since_ns.get(stretch.channel.sensor)) is not None:
            first = samples_before(stretch, self.fronts_ns.get(stretch.channel, stretch.start_ns), slack=0.5)
            start_ns = stretch.start_ns + round(first * NS_PER_S / stretch.rate_hz)
            count = max(0, samples_before(stretch, since_ns) - first)
            self._had.add(Stretch(stretch.channel, start_ns, stretch.rate_hz, count), END_OF_TIME_NS)
        return any(self._had.missing(stretch, from_ns))

    def _lose(self, path: str, cause: str | None) -> None:
        self.lost.add(path)
        if self._notices.is_new(f"{path} counted"):
            self._notices.counts["unreadable files"] += 1
        self._notices.warn(f"{path} lost", f"{path}: left out until it can be read, under any name: {cause}")

    def _play(self, pieces: Iterator[Piece], step_s: float) -> Iterator[list[Packet]]:
        def warn(topic: str, message: str) -> None:
            if topic.endswith(" lost"):
                self._lose(topic.removesuffix(" lost"), message.rpartition(": ")[2])
            else:
                self._notices.warn(topic, message)

        load: Callable[[Piece], Parts] = Decoder(self._takes, warn).load
        timelines = _Timelines(lambda channel: Timeline(channel, load, warn))
        for packets, _ in play(pieces, timelines, step_s):
            yield sorted(self._news(packets), key=lambda packet: packet.start_ns)

    def _news(self, packets: list[Packet]) -> Iterator[Packet]:
        until_ns = time.time_ns() + _AHEAD_NS
        for packet in packets:
            for first, stop in list(self._had.missing(stretch_of(packet), self._start_ns)):
                part = Packet(packet.channel, packet.time_ns(first), packet.rate_hz, packet.samples[first:stop])
                self._had.add(stretch_of(part), until_ns)
                self._notices.counts["samples"] += stop - first
                yield part


def _rising(pieces: Iterable[Piece], misplaced: list[Piece]) -> Iterator[Piece]:
    """Sets aside what comes too late for its turn, as a record does that is in the SDS file of a later day."""
    reached_ns = -END_OF_TIME_NS
    for piece in pieces:
        if piece.due_ns < reached_ns:
            misplaced.append(piece)
        else:
            reached_ns = piece.due_ns
            yield piece


def _sds_day(path: str) -> tuple[ChannelId, int] | None:
    """The channel and the start of the day, from NET.STA.LOC.CHA.D.YEAR.DAY."""
    match = _SDS_NAME.fullmatch(path.rpartition("/")[2])
    if match is None:
        return None
    day_ns = midnight_ns(date(int(match[5]), 1, 1)) + (int(match[6]) - 1) * DAY_NS
    return ChannelId(match[1], match[2], location_code(match[3]), match[4]), day_ns


def _fingerprint(path: str, size: int) -> int:
    """Of both ends of a file's first `size` bytes."""
    with Path(path).open("rb", buffering=0) as file:
        head = file.read(min(size, _PRINT_BYTES))
        file.seek(size - len(head))
        return zlib.crc32(head + file.read(len(head)))
