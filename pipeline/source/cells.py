"""The summaries of a channel, read back as a row of short cells."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, chain, pairwise
from operator import attrgetter
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pipeline.compiled import compiled, inlined
from pipeline.measuring.levels import CELL_SAMPLES, SHARES, TOP_BYTES, UNKNOWN
from pipeline.records import NS_PER_S, ChannelId, Summary

Records = NDArray[np.void]
Bytes = NDArray[np.uint8]
RowName = Literal["peaks", "envelope", "wood_anderson"]

CELL = np.dtype([("start_s", float), ("end_s", float), ("level", float), ("clipped", bool)], align=True)
"""The level is NaN in a gap, in flat data, and while a filter settles after either."""
_COPIED = [("start_ns", "i8"), ("end_ns", "i8"), ("rate_hz", "f8"), ("lead", "i8"), ("clipped", "i8")]
_PART = np.dtype([*_COPIED, ("top", "f8"), ("first", "i8"), ("size", "i8")])
"""One summary's part of a row: its top level, and where its steps lie among the bytes."""
_ROUNDING_S = 1e-9


class Rows:
    """The summaries of a span as arrays, for compiled code."""

    def __init__(self, summaries: Mapping[ChannelId, Sequence[Summary]]) -> None:
        self._summaries = list(chain.from_iterable(summaries.values()))
        self._places = dict(zip(summaries, pairwise(accumulate(map(len, summaries.values()), initial=0)), strict=True))
        self._common = np.zeros(len(self._summaries), _PART)
        for name, kind in _COPIED:
            self._common[name] = np.fromiter(map(attrgetter(name), self._summaries), kind, len(self._summaries))
        self._rows: dict[RowName, tuple[Records, Bytes]] = {}

    def of(self, channel: ChannelId, row: RowName) -> tuple[Records, Bytes]:
        """What `cells_of` starts from."""
        parts, steps = self._rows.get(row) or self._rows.setdefault(row, self._unpack(row))
        first, stop = self._places[channel]
        return parts[first:stop], steps

    def _unpack(self, row: RowName) -> tuple[Records, Bytes]:
        packed = list(map(attrgetter(row), self._summaries))
        lengths = np.fromiter(map(len, packed), np.int64, len(packed))
        starts, parts = lengths.cumsum() - lengths, self._common.view(np.uint8).copy().view(_PART)
        steps = np.frombuffer(b"".join([*packed, bytes(TOP_BYTES)]), np.uint8)
        with np.errstate(invalid="ignore"):  # an empty row has no top, and takes any bytes for it
            parts["top"] = np.ndarray(len(steps) - TOP_BYTES + 1, "<f4", steps, strides=(1,))[starts]
        parts["first"], parts["size"] = starts + TOP_BYTES, np.maximum(0, lengths - TOP_BYTES)
        return parts, steps


@compiled
def cells_of(parts: Records, steps: Bytes, zero_ns: int, start_s: float, end_s: float) -> Records:
    """Cells that cover the stretch without a break, whatever data there is. Times count from `zero_ns`."""
    room = 1
    for part in parts:
        room += part["size"] + 1
    cells, count, reached_s = np.empty(room, CELL), 0, start_s
    for part in parts:
        from_s, to_s = (part["start_ns"] - zero_ns) / NS_PER_S, (part["end_ns"] - zero_ns) / NS_PER_S
        if from_s >= end_s:
            break
        if part["end_ns"] - zero_ns <= round(start_s * NS_PER_S) or not part["rate_hz"] > 0:
            continue
        grid_s, cell_s = from_s - part["lead"] / part["rate_hz"], CELL_SAMPLES / part["rate_hz"]
        low, high = max(0, int((start_s - grid_s) / cell_s)), min(part["size"], math.ceil((end_s - grid_s) / cell_s))
        for index in range(low, high):
            edge_s = max(grid_s + index * cell_s, from_s)
            if index == low and edge_s - reached_s > 0.25 / part["rate_hz"]:
                _fill(cells[count], reached_s, edge_s, math.nan, 0)
                count += 1
            reached_s = min(grid_s + (index + 1) * cell_s, to_s)
            level = part["top"] * SHARES[steps[part["first"] + index]]
            _fill(cells[count], edge_s, reached_s, level, part["clipped"] >> min(index, 63) & 1)
            count += 1
    if end_s - reached_s > _ROUNDING_S:
        _fill(cells[count], reached_s, end_s, math.nan, 0)
        count += 1
    return cells[:count]


@inlined
def _fill(cell: np.void, start_s: float, end_s: float, level: float, clipped: int) -> None:
    cell["start_s"], cell["end_s"], cell["level"], cell["clipped"] = start_s, end_s, level, clipped


@compiled
def quietest(parts: Records, steps: Bytes, fewest: int) -> float:
    """The least of the summaries' median levels, of those that have so many known; infinite if none has."""
    least, counts = math.inf, np.zeros(len(SHARES), np.int64)
    for part in parts:
        own = steps[part["first"] : part["first"] + part["size"]]
        for step in own:
            counts[step] += 1
        known, middle, passed = len(own) - counts[UNKNOWN], 0, counts[0]
        while known >= fewest and passed <= known // 2:
            middle += 1
            passed += counts[middle]
        if known >= fewest and part["top"]:
            least = min(least, part["top"] * SHARES[middle])
        for step in own:
            counts[step] = 0
    return least


@compiled
def ended(cells: Records, time_s: float) -> int:
    """How many end by then."""
    count = 0
    while count < len(cells) and cells[count]["end_s"] <= time_s:
        count += 1
    return count


@compiled
def since_break(cells: Records) -> Records:
    first = len(cells)
    while first and not math.isnan(cells[first - 1]["level"]):
        first -= 1
    return cells[first:]


@compiled
def peak_of(cells: Records) -> tuple[float, float, float]:
    """The level, start and end of the highest cell; all 0 where none is known."""
    peak = 0.0, 0.0, 0.0
    for cell in cells:
        if cell["level"] > peak[0]:
            peak = cell["level"], cell["start_s"], cell["end_s"]
    return peak
