"""What the formats share that put plain samples after a header: their chunks, codes and rates."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from msgspec import Struct

from nodes.formats.pieces import Parts, Samples, Stretch, Warn
from pipeline.records import NS_PER_S

RATES_HZ = (1e-6, 1e9)
TIMES_NS = (-(2**62), 2**62)  # the years 1824 to 2116, so that any difference fits 64 bits
LONGEST_CODE = 24  # cut-outs are miniSEED, which holds 52 letters in all

_CHUNK_SAMPLES = 1 << 16
_COMPONENTS = {
    **dict.fromkeys(("Z", "V", "UP", "UD", "U-D", "VERT", "VERTICAL"), "Z"),
    **dict.fromkeys(("N", "NS", "N-S", "NORTH"), "N"),
    **dict.fromkeys(("E", "EW", "E-W", "EAST"), "E"),
}


class Unusable(ValueError):
    """Says why a file or a trace is left out."""


class Layout(Struct, frozen=True):
    """How samples are stored: so many to a group of bytes."""

    group_bytes: int
    group_samples: int
    unpack: Callable[[bytes], Samples]


def plain(dtype: str) -> Layout:
    stored = np.dtype(dtype)
    native = stored.newbyteorder("=") if stored.kind == "f" else np.int32
    return Layout(stored.itemsize, 1, lambda content: np.frombuffer(content, stored).astype(native))


class Slab(Struct, frozen=True):
    path: Path
    offset: int
    layout: Layout
    factor: float
    stretches: tuple[Stretch]

    def decode(self, warn: Warn) -> list[Parts]:
        count = self.stretches[0].count
        size = -(-count // self.layout.group_samples) * self.layout.group_bytes
        try:
            with self.path.open("rb") as file:
                file.seek(self.offset)
                content = file.read(size)
            cause = "it has become shorter"
        except OSError as error:
            content, cause = b"", str(error.strerror)
        if len(content) < size:
            warn(f"{self.path} lost", f"{self.path}: left out the rest, which cannot be read: {cause}")
            return [[]]
        with np.errstate(all="ignore"):  # what is no number is dealt with downstream
            samples = self.layout.unpack(content)[:count]
            return [[(0, samples if self.factor == 1 else samples * self.factor)]]


def slabs(path: Path, offset: int, layout: Layout, whole: Stretch, factor: float = 1.0) -> Iterator[Slab]:
    for first in range(0, whole.count, _CHUNK_SAMPLES):
        start_ns = whole.start_ns + round(first * NS_PER_S / whole.rate_hz)
        stretch = Stretch(whole.channel, start_ns, whole.rate_hz, min(_CHUNK_SAMPLES, whole.count - first))
        yield Slab(path, offset + first // layout.group_samples * layout.group_bytes, layout, factor, (stretch,))


def checked(stretch: Stretch) -> Stretch:
    if not RATES_HZ[0] <= stretch.rate_hz <= RATES_HZ[1]:
        raise Unusable(f"its rate is {stretch.rate_hz:g} Hz")
    if not TIMES_NS[0] < stretch.start_ns <= stretch.end_ns < TIMES_NS[1]:
        raise Unusable("its time is not between the years 1824 and 2116")
    return stretch


def warn_undated(path: Path, warn: Warn) -> None:
    warn("undated", f"{path}: it states no date, so it and any like it are taken to begin on 1970-01-01")


def code(text: str) -> str:
    """Without what would break a NET.STA.LOC.CHA name or a table."""
    return re.sub(r"[^\w+-]", "", text.partition("\0")[0], flags=re.ASCII)[:LONGEST_CODE]


def channel_code(text: str) -> str:
    """Words for a direction become its letter, since components are told apart by their last letter."""
    return _COMPONENTS.get(code(text).upper(), code(text))


def rate_of(interval_s: float) -> float:
    """The rate that was meant by an interval of single precision, in which 0.01 s would slip 2 ms a day.

    It is the rate or interval of fewest digits that is stored so. Writers miss a round one by a step at times.
    """
    if not 1 / RATES_HZ[1] <= interval_s <= 1 / RATES_HZ[0]:
        raise Unusable(f"its sample interval is {interval_s:g} s")
    step_s = float(np.spacing(np.float32(interval_s)))
    for digits in range(1, 8):
        for rate_hz in (float(f"{1 / interval_s:.{digits}g}"), 1 / float(f"{interval_s:.{digits}g}")):
            if abs(1 / rate_hz - interval_s) <= step_s * (1.5 if digits <= 4 else 0.5):
                return rate_hz
    return 1 / interval_s
