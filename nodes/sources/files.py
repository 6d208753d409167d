"""Waveform files as a source: indexed once, then decoded chunk by chunk in order of data time."""

import glob
import heapq
import logging
import os
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path

from msgspec import Struct

from nodes.formats.pieces import Chunk, Parts, Stretch, Warn, decode
from nodes.formats.waveforms import FORMAT_NAMES, index_waveforms
from nodes.listing import listing
from nodes.sources import FILE_SLICE_SAMPLES, default_step_s
from nodes.sources.rereading import Intervals, Recent, Rereader, size_bytes
from nodes.sources.selection import seismic, selected
from nodes.sources.timeline import MOST_AT_ONCE, Piece, Timeline, name_pileup, play
from nodes.waveforms import OWN_PREFIX, is_cutouts
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, ChannelId, Packet, Tick

log = logging.getLogger(__name__)

_INDEXED_PIECES = 100_000  # some 40 MB; files beyond are indexed again when their time comes
_SPARE_BYTES = 1 << 26  # of samples that were decoded with others, before their time


class File(Struct, frozen=True):
    due_ns: int
    path: Path
    pieces: list[Piece] | None
    """None if it is to be indexed when it is due."""


class Files:
    """Files, folders and globs, merged by data time. Raises InputError if a path is missing or nothing is usable.

    With `within_ns`, its batches cover that span and little more.
    """

    def __init__(
        self,
        paths: Sequence[str],
        channels: Sequence[str] = ("*.*.*.*",),
        within_ns: tuple[int, int] = (-END_OF_TIME_NS, END_OF_TIME_NS),
    ) -> None:
        self._within_ns = within_ns
        self._selected = cache(lambda channel: selected(channel, channels))
        self._topics: set[str] = set()
        self._held: list[str] | None = []  # warnings wait until it is known that there is no error to give instead
        self._strays: list[str] = []
        self._no_samples: set[ChannelId] = set()
        self._other_channels: set[ChannelId] = set()
        self._nameless = Nameless(self._warn)
        self._files: list[File] = []
        spans_ns = []
        counts: dict[ChannelId, Counter[float]] = defaultdict(Counter)  # of samples, by rate
        start_ns, end_ns, indexed = END_OF_TIME_NS, -END_OF_TIME_NS, 0
        for path in find_files(paths):
            if pieces := self._index(path):
                indexed += len(pieces)
                due_ns = min(piece.due_ns for piece in pieces)
                self._files.append(File(due_ns, path, pieces if indexed <= _INDEXED_PIECES else None))
                spans_ns.append((due_ns, max(piece.stretch.end_ns for piece in pieces)))
            for stretch in (piece.stretch for piece in pieces):
                counts[stretch.channel][stretch.rate_hz] += stretch.count
                start_ns = min(start_ns, stretch.start_ns)
                end_ns = max(end_ns, stretch.end_ns)
        self.channels = {channel: counts[channel].most_common(1)[0][0] for channel in sorted(counts)}
        self._report(paths, channels)
        self.span_ns: tuple[int, int] | None = (start_ns, end_ns)
        self._files.sort(key=lambda file: file.due_ns)
        self.spans_ns = sorted(spans_ns, key=lambda span_ns: span_ns[0])
        """Of each file."""
        self._spans = Intervals(self.spans_ns)
        self._met: dict[int, list[Piece]] = {}  # of the files that the last cut met
        self._rereader, self._recent = Rereader([], self._warn), Recent()

    @property
    def paths(self) -> list[Path]:
        """The files that hold the channels taken."""
        return [file.path for file in self._files]

    def meeting(self, start_ns: int, end_ns: int) -> list[Path]:
        return [self._files[number].path for number in self._spans.meeting(start_ns, end_ns)]

    def batches(self, step_s: float | None = None) -> Iterator[tuple[list[Packet], Tick]]:
        decoder = Decoder(self._takes, self._warn, self._note_decoded)
        timelines = {channel: Timeline(channel, decoder.load, self._warn) for channel in self.channels}
        start_ns, end_ns = self._within_ns
        due = takewhile(lambda piece: piece.due_ns < end_ns, in_time_order(deque(self._files), self._index))
        pieces = (piece for piece in due if piece.stretch.end_ns > start_ns)
        known = (piece for piece in pieces if piece.stretch.channel in self.channels)  # a file may have grown
        return play(known, timelines, step_s or default_step_s(self.channels.values(), FILE_SLICE_SAMPLES))

    def cut(self, start_ns: int, end_ns: int) -> Iterator[Packet]:
        files = {number: self._files[number] for number in self._spans.meeting(start_ns, end_ns)}
        if files.keys() != self._met.keys():
            self._met = {n: self._met.get(n) or file.pieces or self._index(file.path) for n, file in files.items()}
            pieces = [piece for own in self._met.values() for piece in own]
            self._rereader = Rereader(pieces, self._warn, self._recent)
        return self._rereader.cut(start_ns, end_ns)

    def _note_decoded(self, chunk: Chunk, decoded: list[Parts]) -> None:
        if self._met:  # else no cut-outs may be wanted at all
            self._recent.keep(chunk, decoded)

    def _index(self, path: Path) -> list[Piece]:
        pieces = []
        try:
            chunks = index_waveforms(path, self._warn)
            if chunks is None:
                self._strays.append(str(path))
            for chunk in chunks or ():
                for number, stretch in enumerate(chunk.stretches):
                    if self._takes(stretch):
                        pieces.append(Piece(stretch, path, chunk, number))
                        self._nameless.note(stretch.channel, path)
                    else:
                        (self._other_channels if stretch.rate_hz else self._no_samples).add(stretch.channel)
        except OSError as error:
            self._warn(f"{path} lost", f"{path}: left out, as it cannot be read: {error.strerror}")
        return without_pileups(pieces, self._warn)

    def _takes(self, stretch: Stretch) -> bool:
        return stretch.rate_hz > 0 and self._selected(stretch.channel) and seismic(stretch.channel)

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            if self._held is None:
                log.warning("%s", message)
            else:
                self._held.append(message)

    def _report(self, paths: Sequence[str], globs: Sequence[str]) -> None:
        """Name what was left out: in warnings, or in the one error if nothing is left."""
        others = sorted(self._other_channels | self._no_samples.difference(self.channels))
        notes, self._held = self._held or [], None
        # Seismic Handler keeps the samples beside the header file, and they are read with that.
        read = {str(path.with_suffix(".QBN")) for path in self.paths if path.suffix == ".QHD"}
        if strays := [name for name in self._strays if name not in read]:
            notes.append(f"left out files that are not {FORMAT_NAMES}: {listing(strays)}")
        if unusable := [str(channel) for channel in others if self._selected(channel)]:
            notes.append(f"left out channels that hold no ground motion: {listing(unusable, len(unusable))}")
        if self.channels:
            for note in notes:
                log.warning("%s", note)
            return
        if unselected := [str(channel) for channel in others if not self._selected(channel)]:
            notes.insert(0, f"{listing(globs)} matches none of {listing(unselected)}")
        raise InputError(f"{listing(paths, 3)}: no seismic waveforms found; " + ("; ".join(notes[:4]) or "no files"))


def in_time_order(files: deque[File], index: Callable[[Path], list[Piece]]) -> Iterator[Piece]:
    """In order of time, then of file, then of place in it. Uses up `files`, which are in order of time."""
    waiting: list[tuple[int, int, int, Piece]] = []  # a heap
    while files or waiting:
        if waiting and not (files and files[0].due_ns <= waiting[0][0]):
            yield heapq.heappop(waiting)[-1]
            continue
        file = files.popleft()
        for number, piece in enumerate(file.pieces or index(file.path)):
            heapq.heappush(waiting, (piece.due_ns, -len(files), number, piece))


def without_pileups(pieces: list[Piece], warn: Warn) -> list[Piece]:
    """A stuck clock gives any number of records one time. Only the first would be used."""
    ends_ns: dict[ChannelId, list[int]] = defaultdict(list)  # heaps
    surplus = set()
    for piece in sorted(pieces, key=lambda piece: piece.stretch.start_ns):
        stretch, ends = piece.stretch, ends_ns[piece.stretch.channel]
        if len(ends) < MOST_AT_ONCE:
            heapq.heappush(ends, stretch.end_ns)
        elif ends[0] <= stretch.start_ns:
            heapq.heapreplace(ends, stretch.end_ns)
        else:
            surplus.add(piece)
            name_pileup(piece, f"{piece.path} pileup", warn)
    return [piece for piece in pieces if piece not in surplus]


class Nameless:
    """Says when files are taken for one channel though their headers lack the codes that would show it."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._first: dict[ChannelId, Path] = {}

    def note(self, channel: ChannelId, path: Path) -> None:
        if not (channel.station and channel.channel) and (first := self._first.setdefault(channel, path)) != path:
            lack = f"{first} and {path} state no {'channel' if channel.station else 'station'} code"
            result = f"they are taken for one channel, {channel}, as are others like them"
            self._warn("nameless", f"{lack}, so {result}; where they overlap in time only one is used")


class Decoder:
    """Decodes a chunk for one piece, and keeps its other pieces for their turn while there is room."""

    def __init__(
        self, takes: Callable[[Stretch], bool], warn: Warn, note: Callable[[Chunk, list[Parts]], None] | None = None
    ) -> None:
        self._takes, self._warn, self._note = takes, warn, note
        self._spare: dict[tuple[int, int], tuple[Chunk, Parts]] = {}  # holding the chunk keeps its id in use
        self._spare_bytes = 0

    def load(self, piece: Piece) -> Parts:
        chunk = piece.chunk
        if (id(chunk), piece.number) in self._spare:
            return self._take((id(chunk), piece.number))
        decoded = decode(chunk, self._warn)
        if self._note:
            self._note(chunk, decoded)
        for number, (stretch, parts) in enumerate(zip(chunk.stretches, decoded, strict=True)):
            if number != piece.number and (id(chunk), number) not in self._spare and self._takes(stretch):
                self._spare[id(chunk), number] = (chunk, parts)
                self._spare_bytes += size_bytes([parts])
        room = max(_SPARE_BYTES, 2 * size_bytes(decoded))  # or a large chunk is decoded again for each piece
        while self._spare_bytes > room:
            self._take(next(iter(self._spare)))  # the oldest
        return decoded[piece.number]

    def _take(self, key: tuple[int, int]) -> Parts:
        _, parts = self._spare.pop(key)
        self._spare_bytes -= size_bytes([parts])
        return parts


def find_files(paths: Sequence[str]) -> list[Path]:
    """Each file once, in an order that does not depend on how they were given."""
    found: dict[Path, Path] = {}
    for given in paths:
        path = Path(given).expanduser()
        # Path.glob takes no absolute pattern.
        matches = [path] if os.path.exists(path) else [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH110, PTH207
        if not matches:
            raise InputError(f"{given}: " + ("no file matches" if glob.has_magic(given) else "no such file or folder"))
        fixed = Path(*takewhile(lambda part: not glob.has_magic(part), path.parts))
        for match in sorted(matches):
            # An output folder may lie among the inputs. Its cut-outs count only where they are asked for by name.
            if match == path or not any(is_cutouts(each) for each in (match, *match.parents) if fixed in each.parents):
                _collect(match, found)
    return [path for _, path in sorted(found.items()) if path.is_file()]


def _collect(path: Path, found: dict[Path, Path]) -> None:
    real = Path(os.path.realpath(path))
    if real in found:  # also ends a loop of links
        return
    try:
        if path.is_dir():
            found[real] = path
            for child in sorted(path.iterdir()):
                if not (child.name.startswith(OWN_PREFIX) or is_cutouts(child)):
                    _collect(child, found)
        elif path.is_file():
            found[real] = path
        else:
            log.warning("%s: left out, as it is a broken link or no ordinary file", path)
    except OSError as error:
        log.warning("%s: left out, as it cannot be read: %s", path, error.strerror)
