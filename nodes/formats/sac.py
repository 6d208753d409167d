"""SAC files: binary of either byte order, and alphanumeric; header versions 6 and 7 (SAC manual, "File Format")."""

import os
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np
from msgspec import Struct

from nodes.formats.headed import (
    LONGEST_CODE,
    Unusable,
    channel_code,
    checked,
    code,
    plain,
    rate_of,
    slabs,
    warn_undated,
)
from nodes.formats.pieces import Chunk, Parts, Position, Stretch, Warn
from nodes.formats.times import DAY_NS, midnight_ns
from pipeline.records import NS_PER_S, ChannelId

LARGEST_TEXT_BYTES = 1 << 26  # of an alphanumeric file, which is read whole

_HEAD_BYTES, _BINARY_BYTES, _FOOTER_BYTES = 4096, 632, 176
_UNDEFINED = -12345
_DELTA, _B, _STLA, _STLO, _STEL, _STDP, _CMPAZ, _CMPINC = 0, 5, 31, 32, 33, 34, 57, 58
_NVHDR, _NPTS, _IFTYPE, _LEVEN = 6, 9, 15, 35
_KSTNM, _KHOLE, _KCMPNM, _KNETWK = 0, 3, 20, 21
_IN_FOOTER = {_DELTA: 0, _B: 1, _STLO: 18, _STLA: 19}
_OTHER_KINDS = {2: "a spectrum", 3: "a spectrum", 4: "pairs of x and y", 51: "a grid"}
_COMPONENT_IN_NAME = re.compile(r"(.+)[._-]((?:[A-Z]{2})?[ZNE]|[A-Z]{2}[123])", re.IGNORECASE | re.ASCII)
_LETTERS = {(0.0, 90.0): "N", (90.0, 90.0): "E"}  # by azimuth and incidence


class _Header(Struct):
    reals: list[float]
    integers: Sequence[int]
    names: bytes
    order: str
    """Empty for text."""
    size: int

    def real(self, number: int) -> float | None:
        """The shortest decimal that is stored so, unless it has double precision."""
        value = self.reals[number]
        if value == _UNDEFINED or not abs(value) < 1e30:
            return None
        return float(str(np.float32(value))) if float(np.float32(value)) == value else value

    def name(self, number: int) -> str:
        text = code(self.names[8 * number : 8 * number + 8].decode("latin-1"))
        return "" if text in (str(_UNDEFINED), "--") else text

    def channel(self, path: Path) -> ChannelId:
        """What the header lacks comes from the orientation or the file's name."""
        stem = re.sub(r"(\.sac\w*)?(\.gz)?$", "", path.name, flags=re.IGNORECASE)
        named = _COMPONENT_IN_NAME.fullmatch(stem)
        incidence = self.real(_CMPINC)
        oriented = "Z" if incidence in (0, 180) else _LETTERS.get((self.reals[_CMPAZ], self.reals[_CMPINC]), "")
        channel = self.name(_KCMPNM) or (named[2].upper() if named else oriented)
        station = self.name(_KSTNM) or _station_of(named[1] if named else stem)
        return ChannelId(self.name(_KNETWK), station, self.name(_KHOLE), channel_code(channel))

    def reference_ns(self) -> int | None:
        year, day, hour, minute, second, millisecond = self.integers[:6]
        if _UNDEFINED in (year, day) or year == day == 0:
            return None
        clock = [0 if each == _UNDEFINED else each for each in (hour, minute, second, millisecond)]
        if not (0 <= year <= 9999 and 1 <= day <= 366 and min(clock) >= 0 and max(clock[0] - 24, *clock[1:3]) <= 60):
            raise Unusable(f"its reference time is year {year}, day {day}, {hour}:{minute}:{second}")
        day_ns = midnight_ns(date(year + 1900 * (year < 100), 1, 1)) + (day - 1) * DAY_NS
        return day_ns + ((clock[0] * 60 + clock[1]) * 60 + clock[2]) * NS_PER_S + clock[3] * 1_000_000


def _station_of(stem: str) -> str:
    """Names that differ stay apart, also where they must be shortened."""
    station = code(name := stem.replace(".", "-"))
    return station if station == name else f"{station[: LONGEST_CODE - 9]}-{zlib.crc32(os.fsencode(name)):08x}"


def _candidates(head: bytes) -> Iterator[_Header]:
    if len(head) >= _BINARY_BYTES:
        for order in "<>":
            numbers = struct.unpack_from(f"{order}70f40i", head)
            yield _Header(list(numbers[:70]), numbers[70:], head[440:_BINARY_BYTES], order, _BINARY_BYTES)
    lines = head.splitlines(keepends=True)[:30]
    with suppress(ValueError):
        reals = [float(word) for line in lines[:14] for word in line.split()]
        integers = [int(word) for line in lines[14:22] for word in line.split()]
        if (len(reals), len(integers), len(lines)) == (70, 40, 30):
            names = b"".join(line.rstrip(b"\r\n").ljust(24)[:24] for line in lines[22:])
            yield _Header(reals, integers, names, "", sum(map(len, lines)))


def _header(head: bytes) -> _Header | None:
    for header in _candidates(head[:_HEAD_BYTES]):
        version, count, kind, even = (header.integers[each] for each in (_NVHDR, _NPTS, _IFTYPE, _LEVEN))
        if version in (6, 7) and count >= 0 and kind in (1, _UNDEFINED, *_OTHER_KINDS) and even in (0, 1, _UNDEFINED):
            return header
    return None


def _read_header(path: Path) -> tuple[_Header, int]:
    """With the bytes that follow it."""
    with path.open("rb") as file:
        header, size = _header(file.read(_HEAD_BYTES)), file.seek(0, os.SEEK_END)
        if header is None:
            raise Unusable("it has changed while it was read")
        if header.order and header.integers[_NVHDR] == 7:
            file.seek(header.size + 4 * header.integers[_NPTS])
            if len(footer := file.read(_FOOTER_BYTES)) == _FOOTER_BYTES:
                doubles = struct.unpack(f"{header.order}22d", footer)
                for number, place in _IN_FOOTER.items():
                    # A program that knows only version 6 may have changed the header alone.
                    if abs(doubles[place] - header.reals[number]) <= 1e-6 * abs(header.reals[number]):
                        header.reals[number] = doubles[place]
    return header, size - header.size


class _Text(Struct, frozen=True):
    path: Path
    offset: int
    stretches: tuple[Stretch]

    def decode(self, warn: Warn) -> list[Parts]:
        count = self.stretches[0].count
        try:
            with self.path.open("rb") as file:
                file.seek(self.offset)
                words = re.finditer(rb"\S+", file.read(LARGEST_TEXT_BYTES))
            return [[(0, np.fromiter((float(word[0]) for word in words), np.float64, count))]]
        except OSError as error:
            warn(f"{self.path} lost", f"{self.path}: left out, as it cannot be read: {error.strerror}")
        except ValueError:
            warn(f"{self.path} text", f"{self.path}: left out, as it does not hold the {count} numbers that it states")
        return [[]]


def recognises(head: bytes) -> bool:
    return _header(head) is not None


def index(path: Path, warn: Warn) -> Iterator[Chunk]:
    header, size = _read_header(path)
    stated, channel, reference_ns = header.integers[_NPTS], header.channel(path), header.reference_ns()
    if header.integers[_LEVEN] == 0:
        raise Unusable("its samples are not evenly spaced in time")
    if kind := _OTHER_KINDS.get(header.integers[_IFTYPE]):
        raise Unusable(f"it holds {kind}, and no time series")
    if not header.order and size > LARGEST_TEXT_BYTES:
        raise Unusable(f"it is alphanumeric SAC of over {LARGEST_TEXT_BYTES >> 20} MiB")
    if not (count := min(stated, size // (4 if header.order else 2))):
        raise Unusable("it holds no samples")
    interval_s, begin_s = header.reals[_DELTA], header.real(_B)
    if begin_s is None and header.reals[_B] != _UNDEFINED:
        raise Unusable(f"its begin time b is {header.reals[_B]:g} s")
    rate_hz = rate_of(interval_s)
    if header.order and float(np.float32(interval_s)) != interval_s:
        rate_hz = 1 / interval_s
    whole = checked(Stretch(channel, (reference_ns or 0) + round((begin_s or 0) * NS_PER_S), rate_hz, count))
    if count < stated:
        warn(f"{path} cut", f"{path}: it is cut off after {count} of its {stated} samples")
    if reference_ns is None:
        warn_undated(path, warn)
    if not header.name(_KSTNM):
        warn("no station", f"{path}: it names no station, so it and any like it are named after the file: {channel}")
    if channel.channel and not header.name(_KCMPNM):
        warn("no channel", f"{path}: it names no channel, so it and any like it go by name or orientation: {channel}")
    layout = plain(f"{header.order}f4")
    yield from slabs(path, header.size, layout, whole) if header.order else [_Text(path, header.size, (whole,))]


def positions(path: Path) -> list[Position]:
    """Zeros stand for "unknown" in many files, so an orientation that contradicts the channel's letter is dropped."""
    header, _ = _read_header(path)
    channel, latitude, longitude = header.channel(path), header.real(_STLA), header.real(_STLO)
    if latitude is None or longitude is None or latitude == longitude == 0:
        return []
    if not (abs(latitude) <= 90 and -180 <= longitude <= 360):
        return []
    azimuth, incidence, letter = header.real(_CMPAZ), header.real(_CMPINC), channel.channel[-1:].upper()
    dip = incidence - 90 if incidence is not None and 0 <= incidence <= 180 else None
    if dip is not None and letter in ("Z", "N", "E") and (abs(dip) > 45) != (letter == "Z"):
        azimuth = dip = None
    if letter == "E" and azimuth == 0:
        azimuth = dip = None
    return [Position(channel, latitude, longitude, header.real(_STEL), header.real(_STDP), azimuth, dip)]
