"""All the statistics of a catalogue, from one pass over its events, in memory that does not grow with it."""

import math
from collections import Counter

from pipeline.records import NS_PER_S, Event
from pipeline.sizes import MagnitudeKind, Size
from pipeline.source.reversals import PolarityTally
from pipeline.statistics.counts import Counts
from pipeline.statistics.records import Figure, Statistics, too_few
from pipeline.statistics.recurrence import RunningRecurrence
from pipeline.statistics.scaling import RunningScaling
from pipeline.statistics.wadati import RunningWadati, phase_pairs

_KINDS: tuple[MagnitudeKind, ...] = ("Mw", "ML", "Md")
_MOST_TIME_BINS, _MOST_S_MINUS_P_BINS = 400, 40
_FEWEST_FOR_RATE = 3


class RunningStatistics:
    """Takes events in time order, and gives the result so far at any point."""

    def __init__(self) -> None:
        self._count = self._first_ns = self._last_ns = 0
        self._by_time, self._by_s_minus_p = Counts(_MOST_TIME_BINS), Counts(_MOST_S_MINUS_P_BINS)
        self._wadati = RunningWadati()
        self._recurrences = {kind: RunningRecurrence(kind) for kind in _KINDS}
        self._scalings = {kind: RunningScaling(kind) for kind in _KINDS if kind != "Mw"}
        self._polarities = PolarityTally()
        self._preferred: Counter[MagnitudeKind | None] = Counter()

    def add(self, event: Event) -> None:
        self._last_ns = event.origin.time_ns
        if not self._count:
            self._first_ns = self._last_ns
        self._count += 1
        self._by_time.add(self._last_ns)
        if pairs := phase_pairs(event.origin.arrivals):
            self._by_s_minus_p.add(sum(each.s_ns - each.p_ns for each in pairs) // len(pairs))
            self._wadati.add(pairs)
        if event.size:
            self._add_size(event.size)

    def result(self) -> Statistics:
        kinds = sorted(_KINDS, key=lambda kind: -self._preferred[kind])
        return Statistics(
            events_per_hour=self._rate(),
            by_time=self._by_time.bins(),
            by_s_minus_p=self._by_s_minus_p.bins(),
            recurrences=tuple(self._recurrences[kind].result() for kind in kinds),
            vp_vs=self._wadati.result(),
            scalings=tuple(each.result() for each in self._scalings.values()),
            reversals=tuple(self._polarities.reversed_stations()),
        )

    def _add_size(self, size: Size) -> None:
        self._polarities.add(size.mechanisms)
        self._preferred[size.preferred] += 1
        moment_n_m = size.moment_n_m
        for magnitude in size.magnitudes:
            if magnitude.value is not None and math.isfinite(magnitude.value):
                self._recurrences[magnitude.kind].add(self._last_ns, magnitude.value)
                if moment_n_m and magnitude.kind in self._scalings:
                    self._scalings[magnitude.kind].add(magnitude.value, moment_n_m)

    def _rate(self) -> Figure:
        """From the waits between events, with the error of a Poisson process."""
        if self._count < _FEWEST_FOR_RATE:
            return too_few(self._count, _FEWEST_FOR_RATE, "events")
        if self._last_ns <= self._first_ns:
            return Figure(count=self._count, reason="all events have the same time")
        waits, hours = self._count - 1, (self._last_ns - self._first_ns) / NS_PER_S / 3600
        return Figure(value=waits / hours, error=math.sqrt(waits) / hours, count=self._count)
