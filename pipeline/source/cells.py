"""The summaries of one channel, read back as a row of short cells."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import repeat
from typing import Literal, NamedTuple

from pipeline.measuring.levels import CELL_SAMPLES, unpack_levels
from pipeline.records import NS_PER_S, Summary

_ROUNDING_S = 1e-9


class Cell(NamedTuple):
    start_s: float
    end_s: float
    level: float
    """NaN in a gap, in flat data, and while a filter settles after either."""
    clipped: bool = False

    @property
    def middle_s(self) -> float:
        return (self.start_s + self.end_s) / 2


def read_cells(
    summaries: Sequence[Summary],
    row: Literal["peaks", "envelope", "wood_anderson"],
    zero_ns: int,
    start_s: float,
    end_s: float,
) -> list[Cell]:
    """Cells that cover the stretch without a break, whatever data there is. Times count from `zero_ns`."""
    cells, reached_s = [], start_s
    first = bisect_right(summaries, zero_ns + round(start_s * NS_PER_S), key=lambda each: each.end_ns)
    for summary in summaries[first:]:
        from_s, to_s = (summary.start_ns - zero_ns) / NS_PER_S, (summary.end_ns - zero_ns) / NS_PER_S
        if from_s >= end_s:
            break
        levels = unpack_levels(getattr(summary, row))
        if not (levels and summary.rate_hz > 0):
            continue
        grid_s, cell_s = from_s - summary.lead / summary.rate_hz, CELL_SAMPLES / summary.rate_hz
        low, high = max(0, int((start_s - grid_s) / cell_s)), min(len(levels), math.ceil((end_s - grid_s) / cell_s))
        edges_s = [grid_s + index * cell_s for index in range(low, high + 1)]
        if len(edges_s) < 2:
            continue
        edges_s[0], edges_s[-1] = max(edges_s[0], from_s), min(edges_s[-1], to_s)
        if edges_s[0] - reached_s > 0.25 / summary.rate_hz:
            cells.append(Cell(reached_s, edges_s[0], math.nan))
        flags = [bool(summary.clipped >> index & 1) for index in range(low, high)] if summary.clipped else repeat(False)
        cells += map(Cell._make, zip(edges_s, edges_s[1:], levels[low:high], flags, strict=False))
        reached_s = edges_s[-1]
    if end_s - reached_s > _ROUNDING_S:
        cells.append(Cell(reached_s, end_s, math.nan))
    return cells


def levels_before(cells: Sequence[Cell], time_s: float) -> list[float]:
    """Of the cells that end by then, back to the last break."""
    levels: list[float] = []
    for cell in reversed(cells):
        if cell.end_s <= time_s:
            if math.isnan(cell.level):
                break
            levels.append(cell.level)
    return levels


def peak_of(cells: Sequence[Cell]) -> Cell | None:
    return max((cell for cell in cells if cell.level > 0), key=lambda cell: cell.level, default=None)
