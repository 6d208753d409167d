"""The one place that tells waveform formats apart. It goes by content, since names and suffixes say little."""

from collections.abc import Iterator
from pathlib import Path

from nodes.formats import miniseed
from nodes.formats.pieces import Chunk, Warn

_HEAD_BYTES = 1 << 14
_FORMATS = ((miniseed.recognises, miniseed.index),)
FORMAT_NAMES = "miniSEED"


def index_waveforms(path: Path, warn: Warn) -> Iterator[Chunk] | None:
    """The chunks of a file, found without decoding samples; None if it is of no known format. Raises OSError."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return next((index(path, warn) for recognises, index in _FORMATS if recognises(head)), None)
