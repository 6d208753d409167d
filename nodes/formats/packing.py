"""Samples as miniSEED records, without loss.

What `steim` does not take goes to pymseed's C interface, as its record class costs more than packing a short packet.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from pymseed import DataEncoding
from pymseed.clib import clibmseed, ffi
from pymseed.logging import ensure_thread_logging

from nodes.formats.steim import pack_steim
from nodes.formats.times import DAY_NS
from pipeline.records import NS_PER_S, ChannelId, Packet

_c: Any = clibmseed
_ffi: Any = ffi
_RECORD, _PACKER, _START, _SIZE = map(_ffi.typeof, ("MS3Record *", "MS3RecordPacker **", "char **", "int32_t *"))
_STEIM_PEAK = 2**28  # differences of 30 bits


def pack(packet: Packet, record_bytes: int = 512) -> bytes:
    """As version 2, which more programs read, where the codes fit it. Raises ValueError where they fit no version."""
    return pack_steim(packet, record_bytes) or pack_any(packet, record_bytes)


def pack_any(packet: Packet, record_bytes: int) -> bytes:
    """A day at a time. libmseed would date all after a leap second a second early, and so on top of other samples."""
    days, count = range(packet.start_ns // DAY_NS + 1, packet.end_ns // DAY_NS + 1), len(packet.samples)
    midnights = {math.ceil((day * DAY_NS - packet.start_ns) * packet.rate_hz / NS_PER_S) for day in days}
    edges = pairwise([0, *sorted(each for each in midnights if 0 < each < count), count])
    parts = (Packet(packet.channel, packet.time_ns(a), packet.rate_hz, packet.samples[a:b]) for a, b in edges)
    return b"".join([_pack_part(part, record_bytes) for part in parts])


def _pack_part(packet: Packet, record_bytes: int) -> bytes:
    samples = packet.samples
    if samples.dtype.kind == "f":
        kind, encoding = ("f", DataEncoding.FLOAT32) if samples.itemsize <= 4 else ("d", DataEncoding.FLOAT64)
    elif (peak := max(int(samples[samples.argmax()]), -int(samples[samples.argmin()]))) < 2**31:
        kind, encoding = "i", DataEncoding.STEIM2 if peak < _STEIM_PEAK else DataEncoding.INT32
    else:
        kind, encoding = "d", DataEncoding.FLOAT64
    content = _ffi.from_buffer(np.ascontiguousarray(samples, kind))
    record = _ffi.new(_RECORD)
    record.sid, record.formatversion = _identify(packet.channel)
    record.reclen, record.encoding, record.sampletype = record_bytes, encoding, kind.encode()
    record.starttime, record.samprate = packet.start_ns, packet.rate_hz
    record.datasamples, record.datasize = content, len(content)
    record.samplecnt = record.numsamples = len(samples)

    ensure_thread_logging()  # else libmseed prints
    packer = _ffi.new(_PACKER, _c.msr3_pack_init(record, _c.MSF_FLUSHDATA, 0))
    records, start, size, status = [], _ffi.new(_START), _ffi.new(_SIZE), -1
    if packer[0]:
        try:
            while (status := _c.msr3_pack_next(packer[0], start, size)) == 1:
                records.append(_ffi.unpack(start[0], size[0]))
        finally:
            _c.msr3_pack_free(packer, _ffi.NULL)
    if status < 0:
        raise ValueError(f"miniSEED cannot hold the codes or the times of {packet.channel}")
    return b"".join(records)


@lru_cache(maxsize=4096)
def _identify(codes: ChannelId) -> tuple[bytes, int]:
    """The source identifier, and the version of the format."""
    fits = len(codes.network) <= 2 and len(codes.station) <= 5 and len(codes.location) <= 2 and len(codes.channel) == 3
    channel = "_".join(codes.channel[-3:].rjust(3)).replace(" ", "")
    name = f"FDSN:{codes.network}_{codes.station}_{codes.location}_{codes.channel[:-3]}{channel}".encode()
    if len(name) >= _c.LM_SIDLEN:
        raise ValueError(f"miniSEED cannot hold the codes of {codes}")
    return name, 2 if fits else 3
