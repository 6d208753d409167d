"""A summary's packed rows, written and read plainly."""

import math
import struct


def pack_levels(top, steps):
    return struct.pack("<f", top) + steps


def unpack_levels(row):
    """NaN where unknown."""
    return [math.nan if step == 255 else struct.unpack_from("<f", row)[0] * 2 ** (-step / 12) for step in row[4:]]
