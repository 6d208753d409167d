"""SEG-2 (Pullan 1990, Geophysics 55, 1260), as engineering seismographs and the recorders of mines write it."""

import math
import os
import re
import struct
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nodes.formats.headed import Layout, Unusable, channel_code, checked, code, plain, slabs, warn_undated
from nodes.formats.pieces import Chunk, Samples, Stretch, Warn
from pipeline.records import NS_PER_S, ChannelId

_ORDERS = {b"\x55\x3a\x01\x00": "<", b"\x3a\x55\x00\x01": ">"}  # the block's mark, and revision 1
_FIXED_BYTES, _STRINGS_BYTES = 32, 1 << 16
_MOST_STRINGS = 256  # of a block
_TRACE_MARK = 0x4422
_TYPES = {1: "i2", 2: "i4", 4: "f4", 5: "f8"}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_CLOCK = re.compile(r"(\d\d?):(\d\d?)(?::(\d\d?)(?:[.,:](\d+))?)? ?([AP]M)?", re.ASCII)

_Strings = dict[str, str]


def recognises(head: bytes) -> bool:
    return len(head) >= _FIXED_BYTES and head[:4] in _ORDERS


def index(path: Path, warn: Warn) -> Iterator[Chunk]:
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        fixed = file.read(_FIXED_BYTES)
        if not recognises(fixed):
            raise Unusable("it has changed while it was read")
        order = _ORDERS[fixed[:4]]
        pointer_bytes, traces = struct.unpack_from(f"{order}HH", fixed, 4)
        pointers = file.read(pointer_bytes)
        if not 0 < 4 * traces <= len(pointers):
            raise Unusable(f"it states {traces} traces, and has room for {len(pointers) // 4}")
        places = struct.unpack_from(f"{order}{traces}I", pointers)
        common = _strings(file.read(max(0, min(places[0] - file.tell(), _STRINGS_BYTES))), order, fixed[9:10])
        time_ns = _time_ns(common, path, warn)
        taken: set[ChannelId] = set()
        ends = dict(zip(sorted(places), [*sorted(places)[1:], size], strict=True))
        for number, place in enumerate(places, 1):
            try:
                # No trace may reach into another, or a small file could stand for any amount of data.
                room = min(ends.pop(place, 0), size) - place
                block, layout, stated = _trace(file, place, room, order)
                strings = common | _strings(block[_FIXED_BYTES:], order, fixed[9:10])
                channel = _channel(strings, number, taken)
                count = min(stated, (room - len(block)) // layout.group_bytes * layout.group_samples)
                interval_s, factor = _number(strings, "SAMPLE_INTERVAL"), _number(strings, "DESCALING_FACTOR")
                if not interval_s > 0 or not count:
                    raise Unusable("it states no SAMPLE_INTERVAL" if count else "it holds no samples")
                start_ns = time_ns + round(_number(strings, "DELAY") * NS_PER_S)
                whole = checked(Stretch(channel, start_ns, float(f"{1 / interval_s:.14g}"), count))
            except Unusable as cause:
                warn(f"{path} trace", f"{path}: left out trace {number}, and any like it, as {cause}")
                continue
            if count < stated:
                warn(f"{path} cut", f"{path}: trace {number} is cut off after {count} of its {stated} samples")
            yield from slabs(path, place + len(block), layout, whole, factor or 1.0)


def _trace(file: BinaryIO, place: int, room: int, order: str) -> tuple[bytes, Layout, int]:
    """Its descriptor block, and the layout and number of its samples."""
    file.seek(place)
    fixed = file.read(_FIXED_BYTES).ljust(_FIXED_BYTES)
    mark, block_bytes, _, count, kind = struct.unpack_from(f"{order}HHIIB", fixed)
    if mark != _TRACE_MARK or not _FIXED_BYTES <= block_bytes <= room:
        raise Unusable(f"its header at byte {place} is corrupt or cut off")
    if kind != 3 and kind not in _TYPES:
        raise Unusable(f"its samples are of the unknown format {kind}")
    layout = Layout(10, 4, partial(_twenty_bits, order)) if kind == 3 else plain(order + _TYPES[kind])
    return fixed + file.read(block_bytes - _FIXED_BYTES), layout, count


def _twenty_bits(order: str, content: bytes) -> Samples:
    """A word of four exponents, then four mantissas in one's complement."""
    words = np.frombuffer(content, f"{order}i2").reshape(-1, 5).astype(np.int32)
    exponents, mantissas = (words[:, :1] >> np.arange(0, 16, 4, dtype=np.int32)) & 15, words[:, 1:]
    samples: Samples = ((mantissas + (mantissas < 0)) << exponents).ravel()
    return samples


def _strings(content: bytes, order: str, terminator: bytes) -> _Strings:
    found, place = {}, 0
    for _ in range(_MOST_STRINGS):
        if place + 2 > len(content) or (size := struct.unpack_from(f"{order}H", content, place)[0]) < 2:
            break
        text = content[place + 2 : place + size].partition(terminator)[0].partition(b"\0")[0]
        if len(words := text.decode("latin-1").split(maxsplit=1)) == 2:
            found[words[0].upper()] = words[1].strip()
        place += size
    return found


def _number(strings: _Strings, key: str) -> float:
    """0 if it is absent."""
    try:
        value = float(strings.get(key, "0").split()[0].replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise Unusable(f"its {key} is {strings[key][:40]!r}")
    return value


def _channel(strings: _Strings, number: int, taken: set[ChannelId]) -> ChannelId:
    """The standard has no codes. Where the maker adds none, each input is a station, named by its number."""
    component = channel_code(strings.get("REGISTRATION_DIRECTION", "").upper())
    station = strings.get("STATION_CODE") or (component and strings.get("STATION_NAME", ""))
    station = code(station) or code(strings.get("CHANNEL_NUMBER", "")).lstrip("0") or str(number)
    channel = ChannelId(code(strings.get("NETWORK_NAME", ""))[:8], station, "", component)
    if channel in taken:
        channel = ChannelId(channel.network, station, f"{number:02}", component)
    taken.add(channel)
    return channel


def _time_ns(strings: _Strings, path: Path, warn: Warn) -> int:
    suffix = "_UTC" if {"ACQUISITION_DATE_UTC", "ACQUISITION_TIME_UTC"} <= strings.keys() else ""
    day, clock = (strings.get(f"ACQUISITION_{key}{suffix}", "").upper() for key in ("DATE", "TIME"))
    if not (day and clock):
        warn_undated(path, warn)
        return 0
    if not suffix and (zone := strings.get("TIME_ZONE", "UTC")).upper() not in ("UTC", "GMT"):
        warn("time zone", f"{path}: its times, and those of any like it, are in {zone[:40]} and are taken as UTC")
    try:
        first, second, third = re.split(r"[\s,./-]+", day)
        if first[:3] in _MONTHS:
            first, second = second, first
        elif len(first) == 4:
            first, third = third, first
        elif second.isdigit() and int(second) > 12:
            first, second = second, first
        elif second.isdigit() and int(second) != int(first) <= 12:
            warn("day first", f"{path}: its date {day}, and any like it, is read with the day first, as SEG-2 says")
        month = _MONTHS.index(second[:3]) + 1 if second.isalpha() else int(second)
        year = int(third) + (0 if len(third) > 2 else 2000 if int(third) < 70 else 1900)
        if not (match := _CLOCK.fullmatch(clock)):
            raise ValueError(clock)
        hour = int(match[1]) % 12 + 12 * (match[5] == "PM") if match[5] else int(match[1])
        moment = datetime(year, month, int(first), hour, int(match[2]), int(match[3] or 0), tzinfo=UTC)
    except (ValueError, OverflowError):
        raise Unusable(f"its time of acquisition, {f'{day} {clock}'[:60]!r}, cannot be read") from None
    fraction_ns = int((match[4] or "")[:9].ljust(9, "0"))
    fraction_ns = fraction_ns or round(_number(strings, f"ACQUISITION_TIME_MICROSECONDS{suffix}") * 1000)
    return (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(seconds=1) * NS_PER_S + fraction_ns
