"""Counts by time or by duration, in bins that widen to fit whatever comes."""

from collections import Counter

from pipeline.records import NS_PER_S
from pipeline.statistics.records import Bin

_DAY_S = 86_400
# Round widths. Each divides the next, so bins merge exactly.
_WIDTHS_NS = (
    *(step * 10**power for power in range(9) for step in (1, 5)),
    *(seconds * NS_PER_S for seconds in (1, 5, 10, 30, 60, 300, 600, 1800, 3600, 10_800, 21_600, 43_200)),
    *(step * 10**power * _DAY_S * NS_PER_S for power in range(7) for step in (1, 5)),
)
_FEWEST_BINS = 10
_EVENTS_A_BIN = 2  # on average; finer bins would show only chance


class Counts:
    def __init__(self, most_bins: int) -> None:
        self._most_bins = most_bins
        self._level = 0
        self._counts: Counter[int] = Counter()

    def add(self, value_ns: int) -> None:
        index = value_ns // _WIDTHS_NS[self._level]
        self._counts[index] += 1
        if self._counts[index] == 1:
            self._level, self._counts = self._widened(self._most_bins)

    def bins(self) -> tuple[Bin, ...]:
        """From the first that holds something to the last, with the empty ones between."""
        if not self._counts:
            return ()
        level, counts = self._widened(max(_FEWEST_BINS, self._counts.total() // _EVENTS_A_BIN))
        width_ns = _WIDTHS_NS[level]
        return tuple(Bin(at * width_ns, (at + 1) * width_ns, counts[at]) for at in range(min(counts), max(counts) + 1))

    def _widened(self, most_bins: int) -> tuple[int, Counter[int]]:
        level, counts = self._level, self._counts
        while max(counts) - min(counts) >= most_bins:
            factor = _WIDTHS_NS[level + 1] // _WIDTHS_NS[level]
            merged: Counter[int] = Counter()
            for index, count in counts.items():
                merged[index // factor] += count
            level, counts = level + 1, merged
        return level, counts
