"""A row of amplitudes in a byte each: the largest as a 32-bit float, then how many steps each lies below it."""

import math
import struct

CELL_SAMPLES = 32
STEPS_PER_OCTAVE = 12
"""Rounding costs 3% at most, or 0.013 of a magnitude, and a row spans 127 dB."""
UNKNOWN = 255
_TOP = struct.Struct("<f")
TOP_BYTES = _TOP.size
_SHARES = [2 ** (-step / STEPS_PER_OCTAVE) for step in range(UNKNOWN)] + [math.nan]


def pack_levels(top: float, steps: bytes) -> bytes:
    return _TOP.pack(top) + steps


def unpack_levels(row: bytes) -> list[float]:
    """NaN where unknown."""
    if len(row) < TOP_BYTES:
        return []
    (top,) = _TOP.unpack_from(row)
    return [top * _SHARES[step] for step in row[TOP_BYTES:]]
