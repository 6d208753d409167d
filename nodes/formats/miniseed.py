"""miniSEED 2 and 3, indexed and decoded by chunks of many records."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
from msgspec import Struct

from nodes.formats.libmseed import Damaged, Parsed, record_length
from nodes.formats.packing import pack
from nodes.formats.pieces import Parts, Samples, Stretch, Tail, Warn
from nodes.formats.times import format_time
from pipeline.errors import InputError
from pipeline.records import NS_PER_S, ChannelId, Packet

# A chunk grows with the channels that it interleaves, so that each has a long stretch in it and little memory.
_BYTES_PER_CHANNEL = 1 << 15
_LARGEST_CHUNK_BYTES = 1 << 22
_LARGEST_RECORD_BYTES = 10 << 20  # libmseed's limit
_WRITE_SAMPLES = 1 << 15  # held for a channel, so that few records are left part empty
_WRITE_RECORD_BYTES = 4096
_HEADER_BYTES = 256  # enough to find a record's length in
# Version 2: sequence number, quality, codes, then a time with hour, minute and second in range. Version 3: "MS", 3.
_HEADER = re.compile(rb"[0-9 \0]{6}[DRQM][ \0].{16}[\0-\x17][\0-\x3b][\0-\x3c]|MS\x03", re.DOTALL)
_VOLUME = re.compile(rb"\d{6}V [0 ][01 ]\d")  # a full SEED volume, whose metadata comes first
_PADDING = re.compile(rb"[\d\s\0]*")  # blank records keep their sequence numbers


def recognises(head: bytes) -> bool:
    """Also where the first records are damaged."""
    view = memoryview(head)
    for match in _HEADER.finditer(head):
        record = view[match.start() :]
        length = record_length(record)
        if length >= 0 and match.start() == 0:
            return True
        with suppress(Damaged):
            if length > 0 and Parsed(record[:length], 1, decode=False).stretches:
                return True
    return bool(_VOLUME.match(head))


class Records(Struct, frozen=True):
    """A chunk of whole records."""

    path: Path
    offset: int
    size: int
    count: int
    stretches: tuple[Stretch, ...]

    def decode(self, warn: Warn) -> list[Parts]:
        try:
            with self.path.open("rb") as file:
                file.seek(self.offset)
                content = memoryview(file.read(self.size))
        except OSError as error:
            warn(f"{self.path} lost", f"{self.path}: left out the rest, which cannot be read: {error.strerror}")
            return [[] for _ in self.stretches]
        with suppress(Damaged):
            parsed = Parsed(content, self.count, decode=True)
            whole = parsed.checks_out and tuple(parsed.stretches) == self.stretches
            pairs = list(zip(parsed.stretches, parsed.samples, strict=True))
            if whole and all(samples is not None or not stretch.rate_hz for stretch, samples in pairs):
                return [[] if samples is None else [(0, samples)] for samples in parsed.samples]
        return self._salvage(content, warn)

    def _salvage(self, content: memoryview, warn: Warn) -> list[Parts]:
        """Decode record by record, and put each sound one in its place."""
        sound: dict[ChannelId, list[tuple[Stretch, Samples]]] = defaultdict(list)
        doubtful: dict[ChannelId, list[tuple[Stretch, Samples]]] = defaultdict(list)
        bounds = _bounds(content, at_end=True)
        for start, end in pairwise(bounds):
            with suppress(Damaged):
                parsed = Parsed(content[start:end], 1, decode=True)
                for record, samples in zip(parsed.stretches, parsed.samples, strict=True):
                    if samples is not None:
                        (sound if parsed.checks_out else doubtful)[record.channel].append((record, samples))
        for channel, records in doubtful.items():
            if len(records) > 2 and channel not in sound:  # not damage: some recorders never fill in the check
                sound[channel] = records
                warn(f"{channel} check", f"{self.path}: every record of {channel} fails its Steim check; kept as it is")
        return [self._parts(stretch, sound[stretch.channel], warn) for stretch in self.stretches]

    def _parts(self, stretch: Stretch, records: list[tuple[Stretch, Samples]], warn: Warn) -> Parts:
        parts: Parts = []
        filled, holes = 0, []
        for record, samples in sorted(records, key=lambda pair: pair[0].start_ns):
            first = round((record.start_ns - stretch.start_ns) * stretch.rate_hz / NS_PER_S)
            if filled <= first <= stretch.count - len(samples):
                holes += [filled] * (first > filled)
                parts.append((first, samples))
                filled = first + len(samples)
        holes += [filled] * (filled < stretch.count)
        if holes and stretch.rate_hz:
            when = format_time(stretch.start_ns + round(holes[0] * NS_PER_S / stretch.rate_hz))
            cause = f"left out records of {stretch.channel} that are corrupt or hold no numbers, the first at {when}"
            warn(f"{self.path} {stretch.channel}", f"{self.path}: {cause}")
        return parts


def index(path: Path, warn: Warn, tail: Tail | None = None) -> Iterator[Records]:
    lost: list[tuple[int, int]] = []  # offsets and sizes
    tail = tail or Tail(0, sys.maxsize, quiet=True)
    offset, size, tail.reached = tail.start, _BYTES_PER_CHANNEL, tail.start
    with path.open("rb") as file:
        in_metadata = offset == 0 and bool(_VOLUME.match(file.read(_HEADER_BYTES)))
        while True:
            file.seek(offset)
            content = memoryview(file.read(min(size, tail.stop - offset)))
            at_end = len(content) < size
            if not content:
                break
            bounds = _bounds(content, at_end and tail.quiet)
            if len(bounds) > 2 and not at_end:
                bounds = bounds[:-1]  # only what follows a record shows that it is whole
            if len(bounds) > 1:
                chunks = list(_chunks(path, offset, content, bounds, lost))
                yield from chunks
                in_metadata = False
                channels = {stretch.channel for chunk in chunks for stretch in chunk.stretches}
                offset, size = offset + bounds[-1], min(_BYTES_PER_CHANNEL * (len(channels) or 1), _LARGEST_CHUNK_BYTES)
                tail.reached = offset
            elif not at_end and size <= record_length(content) + _HEADER_BYTES <= _LARGEST_RECORD_BYTES:
                size *= 2
            else:
                header = _next_header(content, 1, len(content))
                if at_end and not tail.quiet and (header is None or record_length(content) == 0):
                    break  # a record that is still being written
                skipped = header or len(content) - (0 if at_end else _HEADER_BYTES)
                if not (in_metadata or _PADDING.fullmatch(content[:skipped])):
                    lost.append((offset, skipped))
                offset += skipped
    if lost:
        cause = f"left out {sum(size for _, size in lost)} bytes of corrupt or cut-off records"
        warn(f"{path} bytes", f"{path}: {cause}, the first at byte {lost[0][0]}")


def _chunks(
    path: Path, offset: int, content: memoryview, bounds: Sequence[int], lost: list[tuple[int, int]]
) -> Iterator[Records]:
    """One chunk, or halves of it until bad headers are singled out and a drifting clock is followed."""
    start, end, count = bounds[0], bounds[-1], len(bounds) - 1
    with suppress(Damaged):
        parsed = Parsed(content[start:end], count, decode=False)
        if count == 1 or not parsed.drifts:
            yield Records(path, offset + start, end - start, count, tuple(parsed.stretches))
            return
    if count == 1:
        lost.append((offset + start, end - start))
    else:
        yield from _chunks(path, offset, content, bounds[: count // 2 + 1], lost)
        yield from _chunks(path, offset, content, bounds[count // 2 :], lost)


def _bounds(content: memoryview, at_end: bool) -> Sequence[int]:
    """0, and the end of each of the whole records that the content starts with."""
    length = record_length(content)
    if length > 0 and len(content) % length == 0:
        # Nearly always the records are of version 2 and of one length, which the columns of their headers show.
        rows = np.frombuffer(content, np.uint8).reshape(-1, length)
        alike = length > 56 and (rows[:, [6, 7, 46, 47, 54]] == rows[0, [6, 7, 46, 47, 54]]).all()
        if alike and record_length(content[-length:]) == length:
            return range(0, len(content) + 1, length)
    bounds = [0]
    while (start := bounds[-1]) < len(content):
        length = record_length(content[start:])
        if length == 0 and at_end:
            length = len(content) - start
        if length < 0 < start and _next_header(content, bounds[-2] + 1, start):
            bounds.pop()  # the last record was cut short, and another begins inside what it claims
            break
        if length <= 0 or start + length > len(content):
            break
        bounds.append(start + length)
    return bounds


def _next_header(content: memoryview, start: int, end: int) -> int | None:
    while (match := _HEADER.search(content, start)) and match.start() < end:
        if record_length(content[match.start() :]) >= 0:
            return match.start()
        start = match.start() + 1
    return None


def file_stem(codes: str) -> str:
    return re.sub(r"[^\w.-]", "_", codes)


def write_packets(packets: Iterable[Packet], folder: Path) -> None:
    """A file for each channel, replacing any of that name. Holds little, and no file open between writes."""
    held: dict[ChannelId, list[Packet]] = {}
    begun: set[ChannelId] = set()

    def flush(channel: ChannelId) -> None:
        run = held.pop(channel)
        path = folder / f"{file_stem(str(channel))}.mseed"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with path.open("ab" if channel in begun else "wb") as file:
                file.write(_pack(run[0], np.concatenate([packet.samples for packet in run])))
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        begun.add(channel)

    counts: dict[ChannelId, int] = {}
    for packet in packets:
        channel = packet.channel
        if not len(packet.samples):
            continue
        if run := held.get(channel):
            follows = packet.rate_hz == run[0].rate_hz and abs(packet.start_ns - run[0].time_ns(counts[channel])) <= 2
            if not follows or counts[channel] >= _WRITE_SAMPLES:
                flush(channel)
        counts[channel] = len(packet.samples) + (counts[channel] if channel in held else 0)
        held.setdefault(channel, []).append(packet)
    for channel in list(held):
        flush(channel)


def _pack(first: Packet, samples: Samples) -> bytes:
    return pack(Packet(first.channel, first.start_ns, first.rate_hz, samples), _WRITE_RECORD_BYTES)
