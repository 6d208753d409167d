"""Steim-2 records of miniSEED 2 (SEED Manual 2.4, chapter 8 and appendix B), for plain codes and whole rates.

That is nearly every cut-out. libmseed writes these too, and all other kinds, but more slowly.
"""

import re
import struct
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.compiled import borrowing, compiled
from pipeline.records import NS_PER_S, ChannelId, Packet

Words = NDArray[np.uint32]
Counts = NDArray[Any]
"""Of 32 bits."""

_PLAIN = re.compile(r"[A-Z0-9]{0,2}\.[A-Z0-9]{1,5}\.[A-Z0-9]{0,2}\.[A-Z0-9]{3}")
_HIGHEST_HZ, _MOST_BYTES = 2**15 - 1, 2**15
"""A header has 16 bits for the rate, and for the number of samples."""
_FRAME = 16
"""Words of 32 bits. A record's header takes the room of one frame."""
_BITS, _NIBBLES, _PREFIXES = np.array([[0, 30, 15, 10, 8, 6, 5, 4], [0, 2, 2, 2, 1, 3, 3, 3], [0, 1, 2, 3, 0, 0, 1, 2]])
"""By the number of differences in a word: the size of each, and the two codes that tell a reader so."""
_MOST = 7
_STEIM_2, _BIG_ENDIAN = 11, 1
_TICK_US = 100
"""The unit of a header's time. Blockette 1001 holds the rest."""


def pack_steim(packet: Packet, record_bytes: int) -> bytes:
    """Empty if the packet is not of this kind."""
    samples, start_ns = packet.samples, packet.start_ns
    exact = (start_ns + 500) // 1000 % _TICK_US == 0
    header = _header(packet.channel, packet.rate_hz, record_bytes, exact)
    if header is None or start_ns < 0 or samples.dtype != np.int32:
        return b""
    samples = samples if samples.flags.carray else samples.copy()  # each other layout would be compiled anew
    words = _records(samples, header, start_ns, int(packet.rate_hz), record_bytes // 4)
    return words.astype(">u4").tobytes()


@lru_cache(maxsize=4096)
def _header(channel: ChannelId, rate_hz: float, record_bytes: int, exact: bool) -> Words | None:
    """All but the time and the number of samples."""
    whole = 1 <= rate_hz <= _HIGHEST_HZ and rate_hz % 1 == 0
    if not (whole and record_bytes <= _MOST_BYTES and _PLAIN.fullmatch(str(channel))):
        return None
    finer = not exact or (10**6 // _TICK_US) % rate_hz > 0
    codes = f"000000D {channel.station:5}{channel.location:2}{channel.channel}{channel.network:2}".encode()
    fixed = struct.pack(">20s12xhh3xB4xHH", codes, int(rate_hz), 1, 1 + finer, 4 * _FRAME, 48)
    form = _STEIM_2, _BIG_ENDIAN, record_bytes.bit_length() - 1
    blockettes = struct.pack(">HH3BxH6x", 1000, 56 * finer, *form, 1001 * finer)
    return np.frombuffer(fixed + blockettes, ">u4").astype(np.uint32)


@compiled
def _records(samples: Counts, header: Words, start_ns: int, rate_hz: int, length: int) -> Words:
    """Each of so many words. None at all if a step between samples is too large."""
    count = len(samples)
    steps, fits = np.zeros(count, np.int64), np.zeros(count + _MOST, np.uint8)
    if not _weigh_steps(samples, steps, fits):
        return np.zeros(0, np.uint32)
    fewest = length // _FRAME * (_FRAME - 1) - _FRAME - 1  # samples in a full record
    words, place, end = np.empty((count // fewest + 1) * length, np.uint32), 0, 0
    while place < count:
        record, first, end = words[end : end + length], place, end + length
        for k in range(length):
            record[k] = header[k] if k < _FRAME else 0
        for k in range(_FRAME + 3, length):  # after the first frame's codes, and the first and last sample
            if k % _FRAME and place < count:
                taken = int(fits[place])
                record[k] = _word(steps, place, taken)
                record[k - k % _FRAME] |= _NIBBLES[taken] << 2 * (_FRAME - 1 - k % _FRAME)
                place += taken
        record[_FRAME + 1], record[_FRAME + 2] = samples[first], samples[place - 1]
        _stamp(record, start_ns + (2 * first * NS_PER_S + rate_hz) // (2 * rate_hz), place - first)
    return words[:end]


@borrowing
def _weigh_steps(samples: Counts, steps: NDArray[np.int64], fits: NDArray[np.uint8]) -> bool:
    """Fill in the differences, and how many from each on go into one word. Says whether all go into any."""
    for i in range(len(samples) - 1):
        steps[i + 1] = samples[i + 1] - samples[i]
    failed = 0
    for i in range(len(samples)):
        size, most = steps[i] ^ steps[i] >> 63, 0
        for count in range(1, _MOST + 1):
            most += size < 1 << _BITS[count] - 1
        fits[i], failed = most, failed | (most == 0)
    for i in range(len(samples)):  # without a branch, this runs as vectors
        least, most = fits[i], 1
        for count in range(2, _MOST + 1):
            least = min(least, fits[i + count - 1])
            most += least >= count
        fits[i] = most
    return not failed


@borrowing
def _word(steps: NDArray[np.int64], place: int, count: int) -> int:
    word, bits = 0, _BITS[count]
    for i in range(place, place + count):
        word = word << bits | steps[np.uint64(i)] & (1 << bits) - 1
    return int(word | _PREFIXES[count] << 30)


@borrowing
def _stamp(record: Words, time_ns: int, count: int) -> None:
    """Put the time of the first sample, and the number of samples, in the header."""
    ticks, rest_us = divmod((time_ns + 500) // 1000 + _TICK_US // 2, _TICK_US)
    seconds, ticks = divmod(ticks, 10**6 // _TICK_US)
    year = 1970 + seconds // 86400 // 365
    year -= _new_year(year) > seconds // 86400
    record[5], record[7] = year << 16 | seconds // 86400 - _new_year(year) + 1, ticks << 16 | count
    record[6] = seconds // 3600 % 24 << 24 | seconds // 60 % 60 << 16 | seconds % 60 << 8
    record[15] = (rest_us - _TICK_US // 2 & 255) << 16


@borrowing
def _new_year(year: int) -> int:
    """In days since 1970."""
    return 365 * (year - 1970) + (year - 1969) // 4 - (year - 1901) // 100 + (year - 1601) // 400
