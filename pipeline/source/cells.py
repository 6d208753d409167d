"""The summaries of one channel, read back as a row of short cells."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Literal, NamedTuple

from pipeline.measuring.levels import CELL_SAMPLES, unpack_levels
from pipeline.records import NS_PER_S, Summary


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
        for index, level in enumerate(unpack_levels(getattr(summary, row))):
            left_s = from_s + max(0, index * CELL_SAMPLES - summary.lead) / summary.rate_hz
            right_s = min(to_s, from_s + ((index + 1) * CELL_SAMPLES - summary.lead) / summary.rate_hz)
            if right_s > start_s and left_s < end_s:
                if left_s - reached_s > 0.25 / summary.rate_hz:
                    cells.append(Cell(reached_s, left_s, math.nan))
                cells.append(Cell(left_s, right_s, level, bool(summary.clipped >> index & 1)))
                reached_s = right_s
    if reached_s < end_s:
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
